"""Runs one of pycolmap's functions, in a process of its own: python worker.py JSON.

pycolmap brings its own zlib, which aborts a process that later saves a PNG. So no other module imports it.
"""

import json
import signal
import sys
from typing import Any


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
    else:
        getattr(pycolmap, function)(**arguments)


if __name__ == "__main__":
    # With these, the process ends at once on Ctrl-C, and at its next line of log if its parent has gone.
    for name in ("SIGINT", "SIGPIPE"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_DFL)
    main(**json.loads(sys.argv[1]))
