"""Runs one subject of the benchmarks, alone or beside another commit. With no subject, it lists them."""

import argparse
import os
import shlex
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness import commits
from benchmarks.harness.results import RECORDED, Results, format_table
from benchmarks.harness.subjects import find_subjects, listing
from benchmarks.harness.turns import Job, run_in_turns


def main(line: Sequence[str] | None = None) -> None:
    parser = _parser()
    options, arguments = parser.parse_known_args(line)
    subjects = find_subjects()
    if options.subject is None:
        print(f"{parser.format_help()}\n{listing(subjects.values())}")
        return
    if options.subject not in subjects:
        parser.error(f"there is no subject {options.subject}. `python -m benchmarks` lists them.")
    if options.jobs < 1:
        parser.error(f"--jobs is {options.jobs}. Give 1 or more.")

    subject = subjects[options.subject]
    jobs = options.jobs if options.forked else None
    job = Job(subject, arguments, options.output_dir.resolve() / subject.name, jobs)
    sides = [commits.this_checkout()]
    if options.beside:
        sides.append(commits.installed(options.beside))
    folder = RECORDED / subject.folder if options.record else job.folder
    mode = ["--forked", "--jobs", str(jobs)] if jobs else []
    results = Results(folder, subject.name, shlex.join([*map(_shortened, arguments), *mode]), sides)
    run_in_turns(job, sides, results)
    for path, rows in results.finish().items():
        print(f"\n{format_table(rows)}\n\nWrote {os.path.relpath(path)}.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        usage="%(prog)s SUBJECT [its arguments, or --help] [options]",
        description=__doc__,
        add_help=False,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("subject", nargs="?", help=argparse.SUPPRESS)
    add("--beside", metavar="COMMIT", help="Also runs that commit, taking turns. The first use builds it.")
    add("--forked", action="store_true", help="Imports nerfstudio once, and forks each run, on one thread.")
    add("--jobs", type=int, default=2, metavar="N", help="With --forked, so many runs go at a time. The default is 2.")
    add("--record", action="store_true", help="Writes the result to benchmarks/results, to be committed.")
    add(
        "--output-dir",
        type=Path,
        default=Path("outputs/benchmarks"),
        metavar="DIR",
        help="Holds the runs and other results. The default is %(default)s.",
    )
    return parser


def _shortened(argument: str) -> str:
    """A result names its inputs, but not where they lay on this machine."""
    return Path(argument).name if os.sep in argument else argument


if __name__ == "__main__":
    main()
