"""One message when memory runs out in ns-eval, ns-render, ns-export or ns-viewer.

Upstream: those scripts catch nothing, and call the model from many places. So this takes Python's last resort.
"""

import sys
from functools import cache
from types import TracebackType

from nht_nerfstudio.errors import is_out_of_memory, memory_remedy


@cache
def explain_running_out() -> None:
    previous_hook = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        if is_out_of_memory(error):
            print(f"Error: {memory_remedy(error)}", file=sys.stderr)
        else:
            previous_hook(kind, error, traceback)

    sys.excepthook = hook
