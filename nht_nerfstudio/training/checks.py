"""Checks a device's kernels before a run trusts them. They may never have run on that kind of card."""

import torch

from nht_nerfstudio.console import say
from nht_nerfstudio.decoder.engines import describe_choice
from nht_nerfstudio.errors import InputError, is_card_full
from nht_nerfstudio.primitives import GAUSSIAN, TENSOR_NAMES, Primitives
from nht_nerfstudio.render.native import cuda_build
from nht_nerfstudio.render.selfcheck import TOLERANCE, Errors, check_rasteriser, largest_error
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.training.optimiser import BETAS, PrimitiveAdam, Update
from nht_nerfstudio.training.photometric import compare, compare_with_torch

_SHARE = 0.25


def require_correct_kernels(device: torch.device, appearance: Appearance, semantic_head: bool) -> None:
    """Stops the run if a kernel that it needs is wrong. Then chooses the decoder's engine, and says which."""
    checks = {
        "rasteriser": lambda: check_rasteriser(
            device, appearance.kind, appearance.num_features, appearance.blend_options
        ),
        "loss": lambda: check_loss(device),
        "optimiser": lambda: check_update(device),
    }
    for name, check in checks.items():
        try:
            errors = check()
        except RuntimeError as error:
            if is_card_full(error):
                raise
            fault = f"does not run: {error}"
        else:
            if errors.passed:
                continue
            fault = f"disagrees with the reference: {errors}, where {TOLERANCE:g} is allowed"
        raise InputError(
            f"The CUDA {name} ({cuda_build()}) {fault}. Nothing was trained. Check that the driver is as new as that "
            "nvcc, and report this with the output of `nht doctor`. --machine.device-type cpu avoids the card."
        )
    if appearance.textured:
        say(describe_choice(appearance.network, device, semantic_head))


def check_loss(device: torch.device) -> Errors:
    """Compares the photometric loss on the device with torch's in float64."""
    image, noise = torch.rand(2, 3, 23, 37, generator=torch.Generator().manual_seed(0))
    target = image.lerp(noise, 0.3)

    ours = image.to(device, copy=True).requires_grad_()
    got = compare(ours, target.to(device), ssim_weight=0.5)
    exact = image.double().requires_grad_()
    want = compare_with_torch(exact, target.double(), ssim_weight=0.5)

    got_gradient = torch.autograd.grad(got.loss, ours)
    want_gradient = torch.autograd.grad(want.loss, exact)
    return Errors(values=largest_error(got, want), gradients=largest_error(got_gradient, want_gradient))


def check_update(device: torch.device) -> Errors:
    """Checks Adam's first step, which is the gradient's sign, and the decays. The gradients are the first moments."""
    generator = torch.Generator().manual_seed(0)
    start = _random_gaussians(generator)
    gradients = _random_gaussians(generator)

    adam = PrimitiveAdam(start.to(device))
    update = Update(
        step=0,
        rates=dict.fromkeys(TENSOR_NAMES, 1.0),
        extra_variation_rate=_SHARE,
        variation_decay=_SHARE,
        needle_decay=_SHARE,
        noise=1e-12,  # This is too faint to see, unless it is not finite.
    )
    no_fault = torch.zeros((), device=device)
    adam.step([gradient.to(device) for gradient in gradients], update, None, no_fault)

    beta1, _ = BETAS
    stepped = start.map(lambda tensor, gradient: tensor - gradient.sign(), gradients)
    pulls = _SHARE * (gradients.features.sign() + start.features).unflatten(1, (GAUSSIAN.vertices, -1))
    stepped.features.sub_((pulls - pulls.mean(1, keepdim=True)).flatten(1))
    longest, second = stepped.scales.topk(2).values.split(1, dim=1)
    stepped.scales.clamp_(max=longest.lerp(second, _SHARE))
    first_moments = [gradient * (1 - beta1) for gradient in gradients]
    return Errors(values=largest_error(adam.primitives, stepped), gradients=largest_error(adam.first, first_moments))


def _random_gaussians(generator: torch.Generator) -> Primitives:
    def normal(*columns: int) -> torch.Tensor:
        return torch.randn(300, *columns, generator=generator)

    widths = GAUSSIAN.widths
    return Primitives(
        GAUSSIAN,
        means=normal(widths.means),
        quats=normal(widths.quats),
        scales=normal(widths.scales),
        opacities=normal(),
        features=normal(48),
    )
