"""The long axes of primitives of any kind."""

from torch import Tensor

from nht_nerfstudio.primitives.hits import MAX_LOG_SCALE, rotation_matrices
from nht_nerfstudio.primitives.parameters import Primitives


def long_axes(primitives: Primitives) -> Tensor:
    """Returns [N, 2, 3]: the longest axis and the next, each as long as a standard deviation along it."""
    if len(primitives.means) == 0:
        return primitives.means.new_zeros(0, 2, 3)
    gaussians = primitives.kind.as_gaussians(primitives)
    log_lengths, order = gaussians.scales.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE).topk(2, dim=1)
    axes = rotation_matrices(gaussians.quats).mT.gather(1, order[..., None].expand(-1, -1, 3))
    return axes * log_lengths.exp()[..., None]
