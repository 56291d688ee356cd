"""Letting nerfstudio open the checkpoints of its own methods on torch 2.6 and later."""

import numpy as np
import torch


def allow_numpy_scalars() -> None:
    """Adds numpy's floating-point scalars, and nothing else, to what `torch.load` accepts in this process.

    Upstream: engine/schedulers.py computes the learning rates with numpy, and they end up in the checkpoint.
    utils/eval_utils.py, `eval_load_checkpoint`, then calls `torch.load`, which takes tensors and plain values alone.
    """
    if torch.__version__ < "2.6":
        return
    make_scalar = np.float64(0).__reduce__()[0]
    # numpy 2 moved the function, and a checkpoint names it as the numpy that wrote it did.
    names = [(make_scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")]
    float_types = [type(np.dtype(kind)) for kind in (np.float32, np.float64)]
    torch.serialization.add_safe_globals([*names, np.dtype, *float_types])  # type: ignore[list-item]
