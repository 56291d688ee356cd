"""Quality, time and memory of `ns-train` with no flags, scored by `ns-eval`.

python -m benchmarks.defaults FOX CALITERRA [--method nht-2dgs]
"""

from pathlib import Path

import tyro

from benchmarks.measure import ns_eval, ns_train, report
from nht_nerfstudio import load


def main(captures: tuple[Path, ...], /, method: str = "nht", output_dir: Path = Path("outputs/benchmarks")) -> None:
    rows = []
    for data in captures:
        config, cost = ns_train(method, data, output_dir, data.name)
        rows.append({"capture": data.name, "primitives": len(load(config))} | ns_eval(config) | cost)
    report(f"defaults-{method}", rows)


if __name__ == "__main__":
    tyro.cli(main)
