"""Taking a scene out: export, view and render."""

from collections.abc import Callable

COMMANDS: dict[str, Callable[..., None]] = {}
