"""Feature maps and queries."""

from collections.abc import Callable

COMMANDS: dict[str, Callable[..., None]] = {}
