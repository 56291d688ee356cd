"""Converting the authors' decoder to ours. Theirs has more options, most of which fold into the first layer."""

import math
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from nht_nerfstudio.console import warn
from nht_nerfstudio.decoder.network import PADDING, VIEW_CHANNELS
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.entries import RecordError, entry, is_number
from nht_nerfstudio.render.blend import SH_BASE
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import DIRECTION_SCALE, redirected

_DEFAULTS = {
    "enable_view_encoding": True,
    "view_encoding_type": "sh",
    "sh_degree": 3,
    "sh_scale": DIRECTION_SCALE,
    "center_ray_encoding": False,
    "mlp_hidden_dim": 128,
    "mlp_num_layers": 3,
    "primitive_type": "3dgs",
    "decode_activation": "sigmoid",
    "auxiliary_output_dim": 0,
}
_COLOURS = 3
_LAYOUT_VARIABLE = "NHT_AUTHORS_LAYOUT"
_LAYOUTS = "jit", "no-jit"
_HALF_ROUNDING = 2**-10  # The second release stores its weights in half precision.


def convert_decoder(state_dict: object, config: Mapping[str, Any], num_features: int) -> tuple[Appearance, Tensor]:
    """Returns our settings and flat weights for their state dict and settings. `num_features` is per primitive."""
    flat = entry(state_dict, "backbone.params", Tensor).detach().float().flatten()
    assert isinstance(state_dict, Mapping)
    options = {name: config.get(name, default) for name, default in _DEFAULTS.items()}
    has_head = "auxiliary_head.weight" in state_dict
    _check_options(options, has_head)
    if "output_proj.weight" in state_dict:
        raise RecordError("its colours come from an output_proj layer, which is not supported")
    appearance = _appearance_from(options, num_features)

    width = appearance.decoder_width
    layers = appearance.decoder_layers
    view_channels = options["sh_degree"] ** 2 if options["enable_view_encoding"] else 0
    padded_inputs = math.ceil((appearance.channels + view_channels) / PADDING) * PADDING
    outputs = _outputs_with_head(state_dict) if has_head else PADDING
    first_size = width * padded_inputs
    hidden_size = (layers - 1) * width * width
    if len(flat) != first_size + hidden_size + outputs * width:
        raise RecordError(
            f"its decoder's {len(flat)} weights do not suit {num_features} features and {layers} layers of {width} "
            "(a checkpoint of the first release needs its run's cfg.yml for other sizes)"
        )
    if not flat.isfinite().all():
        raise RecordError("its decoder is not finite")

    theirs = _with_padding_last(flat[:first_size].view(width, padded_inputs), appearance.channels, view_channels)
    first_layer = _convert_first_layer(theirs, appearance, view_channels)
    # Of the output layer, only the first block of rows is kept. It holds the colour.
    later_layers = flat.narrow(0, first_size, hidden_size + PADDING * width)
    weights = torch.cat([first_layer.flatten(), later_layers])
    if options["sh_scale"] != DIRECTION_SCALE:
        weights = redirected(weights, appearance, torch.eye(3).double() * options["sh_scale"] / DIRECTION_SCALE)
    return appearance, weights


def _check_options(options: dict[str, Any], has_head: bool) -> None:
    sees_view = bool(options["enable_view_encoding"])
    degree = options["sh_degree"]
    scale = options["sh_scale"]
    supported = {
        "primitive_type": options["primitive_type"] == "3dgs",
        "decode_activation": options["decode_activation"] == "sigmoid",
        "view_encoding_type": not sees_view or options["view_encoding_type"] == "sh",
        "sh_degree": not sees_view or (type(degree) is int and 1 <= degree <= 3),
        "sh_scale": is_number(scale) and abs(scale) < 1e3,
        "mlp_hidden_dim": type(options["mlp_hidden_dim"]) is int,
        "mlp_num_layers": type(options["mlp_num_layers"]) is int,
        "auxiliary_output_dim": has_head or not options["auxiliary_output_dim"],
    }
    for name, is_supported in supported.items():
        if not is_supported:
            raise RecordError(f"its decoder's {name} is {options[name]!r}, which is not supported")


def _appearance_from(options: dict[str, Any], num_features: int) -> Appearance:
    appearance = Appearance(
        num_features=num_features,
        cull_by_centre=True,
        view_encoding="centre-ray" if options["center_ray_encoding"] else "per-ray",
        decoder_width=options["mlp_hidden_dim"],
        decoder_layers=options["mlp_num_layers"],
    )
    try:
        appearance.check()
    except InputError as error:
        reason = str(error).removeprefix("--pipeline.model.")
        raise RecordError(f"its sizes are not supported ({reason})") from None
    return appearance


def _outputs_with_head(state_dict: Mapping[str, Any]) -> int:
    """With a semantic head, their network's outputs are the colour's logits and then the head's inputs."""
    head = entry(state_dict, "auxiliary_head.weight", Tensor)
    if head.ndim != 2:
        raise RecordError("its semantic head is not a matrix")
    return math.ceil((_COLOURS + head.shape[1]) / PADDING) * PADDING


def _with_padding_last(first_layer: Tensor, channels: int, view_channels: int) -> Tensor:
    """Returns the layer for the input [harmonics, view, ones], which is what tiny-cuda-nn makes with its JIT.

    Without that, the ones come before the view.
    """
    ones = first_layer.shape[1] - channels - view_channels
    if ones == 0 or view_channels == 0:
        return first_layer
    harmonics, padding, view = first_layer.split([channels, ones, view_channels], dim=1)
    candidates = {"jit": first_layer, "no-jit": torch.cat([harmonics, view, padding], dim=1)}
    if chosen := os.environ.get(_LAYOUT_VARIABLE):
        if chosen not in _LAYOUTS:
            raise InputError(f"{_LAYOUT_VARIABLE} is {chosen}. Give {' or '.join(_LAYOUTS)}, or unset it.")
        return candidates[chosen]
    possible = [layer for layer in candidates.values() if _may_end_in_padding(layer, ones)]
    if len(possible) == 1:
        return possible[0]
    warn(
        "This model does not tell whether it was trained with tiny-cuda-nn's JIT, which decides the order of its "
        f"decoder's inputs. It is taken to be. If its colours look wrong, set {_LAYOUT_VARIABLE}=no-jit. "
        f"{_LAYOUT_VARIABLE}=jit ends this warning."
    )
    return first_layer


def _may_end_in_padding(first_layer: Tensor, ones: int) -> bool:
    """Tells whether the last columns can be the weights of constant inputs.

    Those all get the same gradient. So however long they train, a unit's stay as close together as Xavier's rule drew
    them, while the weights of the view direction drift apart.
    """
    low, high = first_layer[:, -ones:].aminmax(dim=1)
    drawn_within = 2 * math.sqrt(6 / sum(first_layer.shape))
    rounding = _HALF_ROUNDING * (low.abs() + high.abs())
    return bool((high - low <= 1.01 * drawn_within + rounding).all())


def _convert_first_layer(theirs: Tensor, appearance: Appearance, view_channels: int) -> Tensor:
    """Widens a first layer that sees fewer spherical harmonics of the view direction than ours does."""
    if view_channels == VIEW_CHANNELS:
        return theirs
    inputs = appearance.channels + view_channels
    ours = theirs.new_zeros(appearance.network.matrix_shapes[0])
    ours[:, :inputs] = theirs[:, :inputs]
    # Their input is padded with ones, which act as a bias. The constant spherical harmonic takes that over.
    bias = theirs[:, inputs:].sum(1)
    ours[:, appearance.channels] += bias / SH_BASE
    return ours
