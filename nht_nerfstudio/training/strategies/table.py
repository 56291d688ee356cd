"""The table of densification strategies. A new strategy is entered here, and its name in recipe.py."""

from nht_nerfstudio.training.recipe import Recipe, StrategyName
from nht_nerfstudio.training.strategies.base import Strategy
from nht_nerfstudio.training.strategies.error import ErrorStrategy
from nht_nerfstudio.training.strategies.mcmc import MCMCStrategy
from nht_nerfstudio.training.strategies.squared_error import SquaredErrorStrategy
from nht_nerfstudio.training.strategies.triangle_splatting import TriangleSplattingStrategy

# Each value of --pipeline.model.refinement names a strategy. "opacity" names that of the primitive's own paper.
STRATEGIES: dict[StrategyName, type[Strategy] | dict[str, type[Strategy]]] = {
    "opacity": {"mcmc": MCMCStrategy, "triangle-splatting": TriangleSplattingStrategy},
    "error": ErrorStrategy,
    "squared-error": SquaredErrorStrategy,
}


def strategy_for(recipe: Recipe) -> type[Strategy]:
    entry = STRATEGIES[recipe.refinement]
    return entry[recipe.kind.published_strategy] if isinstance(entry, dict) else entry
