"""Result files. Each is a JSON object that says what made it, and ends in the `rows` of one table."""

import json
from collections.abc import Iterable, Sequence
from datetime import datetime, timezone
from itertools import zip_longest
from pathlib import Path
from typing import Any

from benchmarks.harness import machine
from benchmarks.harness.commits import Side
from benchmarks.harness.subjects import PACKAGE

RECORDED = PACKAGE / "results"

Row = dict[str, Any]

# Beside another commit, the first of these columns that a row has gives its ratio.
_TIMES = "seconds", "ms"


class Results:
    """Gathers the tables that the sides report. Each is written at once, so a subject that fails late leaves some."""

    def __init__(self, folder: Path, subject: str, arguments: str, sides: Sequence[Side]) -> None:
        self._folder = folder
        self._sides = sides
        this, *others = sides
        self._heading: Row = {"subject": subject, "arguments": arguments, "commit": this.commit, "dirty": this.dirty}
        if others:
            self._heading["beside"] = others[0].commit
        self._rates: list[float] = []
        self._tables: dict[str, dict[Side, list[Row]]] = {}

    def start(self) -> None:
        """Looks at the machine, just before the first work."""
        self._rates.append(round(machine.matmul_rate(), 1))
        date = datetime.now(timezone.utc).date().isoformat()
        self._heading |= {"date": date, "machine": machine.describe(), "matmul rates": self._rates}

    def add(self, side: Side, table: str, rows: list[Row]) -> None:
        """Replaces the rows that this side has reported for the table so far."""
        self._tables.setdefault(table, {})[side] = rows
        self._write(table)

    def finish(self) -> dict[Path, list[Row]]:
        """Returns the rows of each file."""
        if self._tables:
            self._rates.append(round(machine.matmul_rate(), 1))
        return dict(map(self._write, self._tables))

    def _write(self, table: str) -> tuple[Path, list[Row]]:
        this, *others = self._sides
        reported = self._tables[table]
        rows = reported.get(this, [])
        name = table
        for other in others:
            rows = _paired(rows, reported.get(other, []), this.name, other.name)
            name += f"-beside-{other.name}"
        rows = [{column: _rounded(cell) for column, cell in row.items()} for row in rows]
        path = self._folder / f"{name}.json"
        write_result(path, self._heading, rows)
        return path, rows


def write_result(path: Path, heading: Row, rows: list[Row]) -> None:
    """Gives each field and each row a line, so that a change reads well in git."""
    fields = "".join(f"{_json(key)}: {_json(value)},\n" for key, value in heading.items())
    lines = ",\n".join(map(_json, rows))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'{{\n{fields}"rows": [\n{lines}\n]\n}}\n', encoding="utf-8")


def format_table(rows: list[Row]) -> str:
    """Returns a Markdown table. A row may leave out any of the columns."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines: list[Iterable[object]] = [columns, ["---"] * len(columns)]
    lines += [[row.get(column, "") for column in columns] for row in rows]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)


def _paired(ours: list[Row], theirs: list[Row], our_name: str, their_name: str) -> list[Row]:
    """Puts each of the other commit's rows under ours, and says how many times as fast ours is."""
    rows = []
    for our, their in zip_longest(ours, theirs, fillvalue={}):
        if our:
            rows.append({"code": our_name} | our | _ratio(our, their))
        if their:
            rows.append({"code": their_name} | their)
    return rows


def _ratio(our: Row, their: Row) -> Row:
    """Rows whose texts differ are of different things, as when one commit's step has a stage more."""
    if all(their.get(column) == cell for column, cell in our.items() if isinstance(cell, str)):
        for column in _TIMES:
            if our.get(column) and their.get(column):
                return {"times as fast": their[column] / our[column]}
    return {}


def _rounded(cell: object) -> object:
    return float(f"{cell:.4g}") if isinstance(cell, float) else cell


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
