"""The numbers that the primitives' optimiser takes at a step."""

from nht_nerfstudio.training.optimiser import Update
from nht_nerfstudio.training.randomness import Stream, seed_for
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units

# The higher bands of spherical harmonics learn 20 times slower than the base colour, as in 3DGS.
_SH_BANDS_SLOWER = 20


def primitive_update(schedule: Schedule, units: Units, seed: int, step: int) -> Update:
    """Gathers the primitives' learning rates, regularisers and noise, in the scene's units."""
    recipe = schedule.recipe
    rates = schedule.primitive_rates(step)
    update = Update(step, rates, betas=recipe.adam_betas)
    if recipe.textured:
        update = update._replace(
            extra_variation_rate=(recipe.variation_gain - 1) * rates["features"],
            variation_decay=recipe.variation_decay * schedule.decay(step),
        )
    else:
        update = update._replace(leading_features=3, leading_rate=rates["features"])
        rates["features"] /= _SH_BANDS_SLOWER
    if not schedule.geometry_learns(step):
        return update
    means_rate = rates["means"] * units.extent
    if recipe.means_lr_radius:
        update = update._replace(means_rate_per_radius=rates["means"] / recipe.means_lr_radius)
    rates["means"] = 0.0 if recipe.means_lr_radius else means_rate
    return update._replace(
        opacity_weight=recipe.opacity_weight,
        scale_weight=recipe.scale_weight / units.unit if recipe.kind.scales_are_lengths else 0.0,
        needle_decay=recipe.needle_decay * schedule.decay(step),
        # The noise is multiplied by a covariance, so its factor has the dimension of 1 / length.
        noise=recipe.noise * means_rate / units.unit**2,
        seed=seed_for(seed, step, Stream.POSITION_NOISE) if recipe.noise else 0,
    )
