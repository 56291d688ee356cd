"""How a config says that the user left a setting open. run/settings.py then finds its value."""

from collections.abc import Iterable
from typing import Any, Final, Literal

Auto = Literal["auto"]
AUTO: Final = "auto"


def chosen_among(config: object, names: Iterable[str]) -> dict[str, Any]:
    """Returns those of the named settings that are not left open."""
    return {name: value for name in names if (value := getattr(config, name)) != AUTO}
