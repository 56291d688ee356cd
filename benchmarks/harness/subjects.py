"""Finds the subjects: the functions that are marked `@subject`, in the folders of benchmarks/."""

import ast
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, TypeVar

PACKAGE = Path(__file__).resolve().parents[1]

Function = TypeVar("Function", bound=Callable[..., None])


class Subject(NamedTuple):
    folder: str
    module: str
    function: str
    summary: str
    """The first line of the function's docstring."""

    @property
    def name(self) -> str:
        return f"{self.folder}/{self.function.replace('_', '-')}"


def subject(function: Function) -> Function:
    """Marks a function as the subject FOLDER/FUNCTION. Its parameters become the subject's arguments."""
    return function


def find_subjects(package: Path = PACKAGE) -> dict[str, Subject]:
    """Reads the source instead of importing it, so that listing is quick and needs none of the optional packages."""
    subjects: dict[str, Subject] = {}
    for path in sorted(package.glob("*/*.py")):
        folder = path.parent.name
        for node in ast.parse(path.read_bytes()).body:
            if isinstance(node, ast.FunctionDef) and "subject" in map(ast.unparse, node.decorator_list):
                summary, _, _ = (ast.get_docstring(node) or "").partition("\n")
                found = Subject(folder, f"{package.name}.{folder}.{path.stem}", node.name, summary)
                if found.name in subjects:
                    raise SystemExit(f"{found.module} and {subjects[found.name].module} both have {found.name}.")
                subjects[found.name] = found
    return dict(sorted(subjects.items()))


def listing(subjects: Iterable[Subject]) -> str:
    return "\n".join(["subjects:", *(f"  {each.name:<24} {each.summary}" for each in subjects)])
