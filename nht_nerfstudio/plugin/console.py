"""Talking to the user of an ns-* command."""

import sys

from nerfstudio.utils.rich_utils import CONSOLE

from nht_nerfstudio.training.ranks import rank


def say(message: str) -> None:
    """Prints the text as it is: file names may look like markup. Of several processes, the first speaks."""
    if rank() == 0:
        CONSOLE.print(message, markup=False, highlight=False, soft_wrap=True)


def flag_given(flag: str) -> bool:
    """Whether the command line has the flag. A parsed config cannot tell a default from the same value typed out."""
    return any(word.split("=")[0].replace("_", "-") == flag.replace("_", "-") for word in sys.argv[1:])
