"""The things that COLMAP does for us, through pycolmap or else through a `colmap` program.

Either runs in a process of its own, in the work folder, and is given plain relative names alone.
"""

import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from nht_nerfstudio.console import progress
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.sfm.database import Database, Pair
from nht_nerfstudio.sfm.shots import working_name

IMAGES = "working"
DATABASE = "database.db"
_PAIRS = "pairs.txt"
_NAMES = "names.txt"
# Calibration drops pairs for good, so the global mapper gets a copy of the database.
_CALIBRATED = "calibrated.db"

Mapper = Literal["global", "incremental"]

# A thread that finds features takes about 0.4 GB.
_MAX_EXTRACTION_THREADS = 8
_PAIRS_PER_BLOCK = 64
# A match that moves less than this many pixels lies on a logo, or on something that travels with the camera.
_STATIONARY_PIXELS = 1.5
_MIN_MODEL_SIZE = 3
# The global mapper places the cameras with about this many tracks each, and then triangulates all the rest.
_TRACKS_PER_VIEW = 150
# Adjusting all tracks together with the poses takes ever more iterations as a walk grows. From this many views on,
# the poses rest on the first tracks alone, the iterations are limited, and the other points are added at the end.
_MANY_VIEWS = 200
_ITERATIONS_FOR_MANY_VIEWS = 30
# A model is extended with points that only two shots see, with fewer of them, and with less bundle adjustment.
_MIN_POINTS_TO_ADD = 15
_QUICK_ADJUSTMENT = {
    "ba_global_frames_ratio": 1.4,
    "ba_global_points_ratio": 1.4,
    "ba_global_max_refinements": 1,
    "ba_global_max_num_iterations": 10,
    "ba_local_max_refinements": 1,
    "ba_local_max_num_iterations": 10,
}


class Features(NamedTuple):
    """The settings of SIFT."""

    most: int
    peak_threshold: float
    affine_shape: bool = False
    """Whether to adapt each feature's shape, which is slow and lets views match from further apart."""


class _Progress(NamedTuple):
    activity: str
    total: int
    line: str
    """A pattern for the lines of COLMAP's log that each begin one unit of the work."""


class Colmap(ABC):
    mappers: tuple[Mapper, ...]
    """The mappers that it has, the cheapest first."""

    def __init__(self, work: Path) -> None:
        self.work = work

    def extract(self, features: Features, shots: Sequence[int], database: str, activity: str) -> None:
        """Makes a new database with the features of those shots' working copies."""
        for path in self.work.glob(f"{database}*"):
            path.unlink()
        (self.work / _NAMES).write_text("".join(f"{working_name(shot)}\n" for shot in shots))
        sift = {
            "first_octave": 0,  # The working copies are enlarged already.
            "max_num_features": features.most,
            "peak_threshold": features.peak_threshold,
            "estimate_affine_shape": features.affine_shape,
        }
        command = self._extract_command(database, sift, min(_threads(), _MAX_EXTRACTION_THREADS))
        self._run(command, _Progress(activity, len(shots), r"Processed file \["))

    def match(self, pairs: Iterable[Pair]) -> None:
        """Matches the features of each pair, and verifies the matches by their epipolar geometry."""
        lines = [f"{working_name(first)} {working_name(second)}\n" for first, second in sorted(pairs)]
        if lines:
            (self.work / _PAIRS).write_text("".join(lines))
            blocks = -(-len(lines) // _PAIRS_PER_BLOCK)
            activity = f"Matching {len(lines):,} pairs, in blocks"
            self._run(self._match_command(), _Progress(activity, blocks, r"(Processing|Matching) block \["))

    def map(self, mapper: Mapper, output: str, shots: int) -> None:
        """Writes each model that the mapper finds into a subfolder of `output`. It may find none."""
        (self.work / output).mkdir()
        if mapper == "incremental":
            counter = _Progress("Adding the views one by one", shots, r"Registering image #")
        else:
            for path in self.work.glob(f"{_CALIBRATED}*"):
                path.unlink()
            Database(self.work / DATABASE).copy_to(self.work / _CALIBRATED)
            counter = _Progress("Solving for the poses, in stages", 9, r"=== Running|Global bundle adjustment iter")
        for command in self._map_commands(mapper, output, shots):
            self._run(command, counter, may_fail=True)

    def extend(self, model: str, posed: int, shots: int) -> None:
        """Triangulates the model in that folder anew, and adds what shots it can to it, in place."""
        self._run(self._triangulate_command(model, two_view_tracks=True), _triangulating(posed))
        counter = _Progress("Adding the missing views", shots - posed, r"Registering image #")
        self._run(self._extend_command(model), counter, may_fail=True)

    def adjust(self, model: str) -> None:
        """Runs bundle adjustment on the model in that folder, in place, with the principal points set free."""
        self._run(self._adjust_command(model), _Progress("Refining the poses", 1, "^"))

    def leaves_points_out(self, shots: int) -> bool:
        """Tells whether a model of so many shots needs `add_points`."""
        return False

    def add_points(self, model: str, shots: int) -> None:
        """Triangulates, in place, the tracks that the mapper left out of the model in that folder."""
        self._run(self._triangulate_command(model, two_view_tracks=False), _triangulating(shots))

    @abstractmethod
    def _extract_command(self, database: str, sift: dict[str, Any], threads: int) -> list[str]: ...

    @abstractmethod
    def _triangulate_command(self, model: str, two_view_tracks: bool) -> list[str]: ...

    @abstractmethod
    def _extend_command(self, model: str) -> list[str]: ...

    @abstractmethod
    def _match_command(self) -> list[str]: ...

    @abstractmethod
    def _map_commands(self, mapper: Mapper, output: str, shots: int) -> list[list[str]]: ...

    @abstractmethod
    def _adjust_command(self, model: str) -> list[str]: ...

    def _run(self, command: list[str], counter: _Progress, may_fail: bool = False) -> None:
        """A mapper that finds no model fails, which `may_fail` allows. Being killed is never allowed."""
        last_lines: deque[str] = deque(maxlen=3)
        # Sums on several threads round differently from run to run.
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        pipes: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(command, cwd=self.work, env=environment, text=True, errors="replace", **pipes) as process:
            try:
                units = _units_of_work(process.stdout or (), counter, last_lines)
                deque(progress(units, counter.total, counter.activity), maxlen=0)
                process.wait()
            finally:
                process.kill()
        if process.returncode < 0 or (process.returncode > 0 and not may_fail):
            raise InputError(
                f"COLMAP stopped with status {process.returncode}. Check that memory and disk space are left. "
                f"Its last words were: {' '.join(last_lines)}"
            )


class Pycolmap(Colmap):
    """RANSAC is seeded and the solvers have one thread, so that the same input gives the same poses."""

    mappers = ("global", "incremental")

    def leaves_points_out(self, shots: int) -> bool:
        return shots >= _MANY_VIEWS

    def _triangulate_command(self, model: str, two_view_tracks: bool) -> list[str]:
        paths = {"database_path": DATABASE, "image_path": IMAGES, "output_path": model}
        options = {
            "num_threads": 1,
            "random_seed": 0,
            "ba_global_max_refinements": 1,
            "ba_global_max_num_iterations": 3,
            "triangulation": {"ignore_two_view_tracks": not two_view_tracks},
        }
        return self._call("triangulate_points", reconstruction=model, **paths, options=options)

    def _extend_command(self, model: str) -> list[str]:
        options = {
            "num_threads": 1,
            "random_seed": 0,
            "multiple_models": False,
            "mapper": {"abs_pose_min_num_inliers": _MIN_POINTS_TO_ADD, "abs_pose_max_error": 6},
            "triangulation": {"ignore_two_view_tracks": False},
            **_QUICK_ADJUSTMENT,
        }
        return self._call("extend", database_path=DATABASE, image_path=IMAGES, model=model, options=options)

    def _extract_command(self, database: str, sift: dict[str, Any], threads: int) -> list[str]:
        options = {"num_threads": threads, "sift": sift}
        paths = {"database_path": database, "image_path": IMAGES, "names_path": _NAMES}
        return self._call("extract_features", **paths, extraction_options=options, device="cpu")

    def _match_command(self) -> list[str]:
        return self._call(
            "match_image_pairs",
            database_path=DATABASE,
            matching_options={"num_threads": _threads()},
            pairing_options={"match_list_path": _PAIRS, "block_size": _PAIRS_PER_BLOCK},
            verification_options={
                "filter_stationary_matches": True,
                "stationary_matches_max_error": _STATIONARY_PIXELS,
                "ransac": {"random_seed": 0, "max_num_trials": 3000},
            },
            device="cpu",
        )

    def _map_commands(self, mapper: Mapper, output: str, shots: int) -> list[list[str]]:
        paths = {"database_path": DATABASE, "image_path": IMAGES, "output_path": output}
        options: dict[str, Any] = {"num_threads": 1, "random_seed": 0, "min_model_size": _MIN_MODEL_SIZE}
        if mapper == "incremental":
            return [self._call("incremental_mapping", **paths, options=options)]
        settings: dict[str, Any] = {"track_required_tracks_per_view": _TRACKS_PER_VIEW}
        if self.leaves_points_out(shots):
            solver = {"max_num_iterations": _ITERATIONS_FOR_MANY_VIEWS}
            settings |= {"skip_retriangulation": True, "bundle_adjustment": {"ceres": {"solver_options": solver}}}
        paths["database_path"] = _CALIBRATED
        return [
            self._call("calibrate_view_graph", database_path=_CALIBRATED, options={"random_seed": 0}),
            self._call("global_mapping", **paths, options=options | {"mapper": settings}),
        ]

    def _adjust_command(self, model: str) -> list[str]:
        solver = {"num_threads": 1, "max_num_iterations": 30, "function_tolerance": 1e-5}
        ceres = {"loss_function_type": "SOFT_L1", "solver_options": solver}
        options = {"refine_principal_point": True, "ceres": ceres}
        return self._call("bundle_adjustment", model=model, options=options)

    def _call(self, function: str, **arguments: Any) -> list[str]:
        worker = Path(__file__).with_name("worker.py")
        return [sys.executable, str(worker), json.dumps({"function": function, "arguments": arguments})]


class Program(Colmap):
    """COLMAP's versions name their options differently, so each option is looked up in the program's own help."""

    def __init__(self, work: Path, program: str) -> None:
        super().__init__(work)
        self._program = program
        has_global = "global_mapper" in _help(program, "help")
        self.mappers = ("global", "incremental") if has_global else ("incremental",)

    def _triangulate_command(self, model: str, two_view_tracks: bool) -> list[str]:
        paths = {"database_path": DATABASE, "image_path": IMAGES, "input_path": model, "output_path": model}
        options = {"clear_points": True, "tri_ignore_two_view_tracks": not two_view_tracks}
        return self._command("point_triangulator", **paths, **options, **_QUICK_ADJUSTMENT)

    def _extend_command(self, model: str) -> list[str]:
        paths = {"database_path": DATABASE, "image_path": IMAGES, "input_path": model, "output_path": model}
        options = {"abs_pose_min_num_inliers": _MIN_POINTS_TO_ADD, "tri_ignore_two_view_tracks": False}
        return self._command("mapper", **paths, **options, **_QUICK_ADJUSTMENT)

    def _extract_command(self, database: str, sift: dict[str, Any], threads: int) -> list[str]:
        paths = {"database_path": database, "image_path": IMAGES, "image_list_path": _NAMES}
        return self._command("feature_extractor", **paths, **sift, num_threads=threads, use_gpu=False)

    def _match_command(self) -> list[str]:
        return self._command(
            "matches_importer",
            database_path=DATABASE,
            match_list_path=_PAIRS,
            match_type="pairs",
            num_threads=_threads(),
            use_gpu=False,
            filter_stationary_matches=True,
            stationary_matches_max_error=_STATIONARY_PIXELS,
        )

    def _map_commands(self, mapper: Mapper, output: str, shots: int) -> list[list[str]]:
        options = {"database_path": DATABASE, "image_path": IMAGES, "output_path": output}
        if mapper == "incremental":
            return [self._command("mapper", **options, min_model_size=_MIN_MODEL_SIZE)]
        options["database_path"] = _CALIBRATED
        calibrate = self._command("view_graph_calibrator", database_path=_CALIBRATED)
        return [calibrate, self._command("global_mapper", **options, track_required_tracks_per_view=_TRACKS_PER_VIEW)]

    def _adjust_command(self, model: str) -> list[str]:
        paths = {"input_path": model, "output_path": model}
        return self._command("bundle_adjuster", **paths, refine_principal_point=True, max_num_iterations=30)

    def _command(self, subcommand: str, **options: Any) -> list[str]:
        """Leaves out the options that this version lacks."""
        command = [self._program, subcommand]
        for name, value in (options | {"log_to_stderr": True}).items():
            for flag in re.findall(rf"--(?:\w+\.)?{name}\b", _help(self._program, subcommand, "-h")):
                command += [flag, str(int(value) if isinstance(value, bool) else value)]
        return command


def find_colmap(work: Path) -> Colmap:
    if importlib.util.find_spec("pycolmap") is not None:
        return Pycolmap(work)
    if program := shutil.which("colmap"):
        return Program(work, str(Path(program).absolute()))
    raise InputError(
        "Finding poses needs COLMAP, and neither pycolmap nor a colmap program is installed. Run `pip install "
        "pycolmap`. Where that has no wheel, run `apt install colmap`, `brew install colmap` or "
        "`conda install -c conda-forge colmap`."
    )


def _triangulating(shots: int) -> _Progress:
    return _Progress("Adding the points of each view", shots, r"Triangulating image #")


def _units_of_work(log: Iterable[str], counter: _Progress, last_lines: deque[str]) -> Iterator[None]:
    """Reads the log to its end, and yields once for each unit of work in it, up to the total."""
    units = 0
    for line in log:
        last_lines.append(line.strip())
        if units < counter.total and re.search(counter.line, line):
            units += 1
            yield


@cache
def _help(program: str, *arguments: str) -> str:
    result = subprocess.run([program, *arguments], capture_output=True, text=True, errors="replace")
    return result.stdout + result.stderr


def _threads() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
