"""Which engine runs the network."""

from torch import Tensor

from nht_nerfstudio.scene.network import Decoded, Directions, Network, Probe, run_native


def run_network(
    network: Network,
    weights: Tensor,
    inputs: Tensor,
    directions: Directions | None = None,
    hidden: bool = False,
    probe: Probe | None = None,
) -> Decoded:
    """Applies the network to `inputs` [channels, P], where they are. Gradients reach them and the weights."""
    return run_native(network, weights, inputs, directions, hidden, probe)
