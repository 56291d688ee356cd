"""Runs one of pycolmap's functions, in a process of its own: python worker.py JSON.

pycolmap brings its own zlib, which aborts a process that later saves a PNG. So no other module imports it.
"""

import json
import signal
import sys
from pathlib import Path
from typing import Any

# The relative pose of a pair that looks flat is sought anew with so many matches, and with this error in pixels.
_FLAT_PAIR_MATCHES = 300
_FLAT_PAIR_ERROR = 1.0


def main(function: str, arguments: dict[str, Any]) -> None:
    import pycolmap

    pycolmap.logging.logtostderr = True
    pycolmap.set_random_seed(0)
    if function == "bundle_adjustment":
        model = pycolmap.Reconstruction(arguments["model"])
        pycolmap.bundle_adjustment(model, arguments["options"])
        model.update_point_3d_errors()
        model.write(arguments["model"])
    elif function == "triangulate_points":
        model = pycolmap.Reconstruction(arguments.pop("reconstruction"))
        pycolmap.triangulate_points(model, **arguments)
    elif function == "extend":
        folder = arguments.pop("model")
        for model in pycolmap.incremental_mapping(**arguments, input_path=folder, output_path=folder).values():
            model.write(folder)
    elif function == "extract_features":
        pycolmap.extract_features(image_names=Path(arguments.pop("names_path")).read_text().split(), **arguments)
    elif function == "calibrate_view_graph":
        pycolmap.calibrate_view_graph(**arguments)
        _pose_flat_pairs(pycolmap, arguments["database_path"])
    else:
        getattr(pycolmap, function)(**arguments)


def _pose_flat_pairs(pycolmap: Any, path: str) -> None:
    """Gives pairs that a homography fits the relative pose of an essential matrix, where a closer look finds relief.

    A homography's rotation is a degree off over rolling ground, and round a long loop such errors tear the model.
    """
    kinds = pycolmap.TwoViewGeometryConfiguration
    ransac = {"max_error": _FLAT_PAIR_ERROR, "random_seed": 0, "min_num_trials": 30, "max_num_trials": 200}
    options = {"compute_relative_pose": True, "ransac": ransac}
    with pycolmap.Database.open(path) as database:
        for pair_id in database.read_two_view_geometry_num_inliers()[0]:
            pair = pycolmap.pair_id_to_image_pair(pair_id)
            geometry = database.read_two_view_geometry(*pair)
            if geometry.config != kinds.PLANAR_OR_PANORAMIC:
                continue
            matches = geometry.inlier_matches[:: 1 + len(geometry.inlier_matches) // _FLAT_PAIR_MATCHES]
            views = []
            for image in pair:
                camera = database.read_camera(database.read_image(image).camera_id)
                views += [camera, database.read_keypoints(image)[:, :2].astype(float)]
            closer = pycolmap.estimate_calibrated_two_view_geometry(*views, matches, options)
            if closer.config == kinds.CALIBRATED and 2 * len(closer.inlier_matches) > len(matches):
                closer.inlier_matches = geometry.inlier_matches
                database.update_two_view_geometry(*pair, closer)


if __name__ == "__main__":
    # With these, the process ends at once on Ctrl-C, and at its next line of log if its parent has gone.
    for name in ("SIGINT", "SIGPIPE"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_DFL)
    main(**json.loads(sys.argv[1]))
