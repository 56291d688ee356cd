"""Reading the command line of an ns-* command, for what nerfstudio does not pass on."""

import sys


def flag_given(flag: str) -> bool:
    """Returns whether the user typed the flag, with hyphens or with underscores.

    Upstream: scripts/train.py, `entrypoint`, hands on only the parsed config. There, a default cannot be told from the
    same value typed out. Our own flags default to "auto" instead, so this serves nerfstudio's alone.
    """
    typed = (word.partition("=")[0] for word in sys.argv[1:])
    return _hyphenated(flag) in map(_hyphenated, typed)


def _hyphenated(flag: str) -> str:
    return flag.replace("_", "-")
