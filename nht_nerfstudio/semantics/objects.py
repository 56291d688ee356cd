"""Selecting whole objects, by clicks or by a text.

An object is a part of the graph of ties.py that resembles the click, and that comes away with little cutting: a box is
held to its floor by one concave seam, however unlike each other its faces are.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene, drawable, head_of, median_sphere
from nht_nerfstudio.semantics.clicks import Click, clicked_weights
from nht_nerfstudio.semantics.graph import Graph, coarsened, minimum_cut, minimum_cut_round, walk_votes
from nht_nerfstudio.semantics.holes import with_holes_filled
from nht_nerfstudio.semantics.query import Query
from nht_nerfstudio.semantics.survey import Survey, coverage, feature_axes, survey, training_views, weighted_sums
from nht_nerfstudio.semantics.ties import ties

_MIN_SEEN_WEIGHT = 0.05  # A primitive is judged by what it shows if its blending weights sum to more pixels than this.
# The cuts are made between patches of about this many primitives, within these bounds on the number of patches.
_PRIMITIVES_PER_PATCH = 8
_MIN_PATCHES = 1000
_MAX_PATCHES = 20_000
# A click's evidence is weighed against the ties by 2 to each of these powers in turn, until an object comes away.
_POWERS = range(-11, 5)
# An object's other parts are far less like a click than the clicked part is. So a threshold of 1/2 asks for 1/8.
_THRESHOLD_POWER = 3
_MIN_THRESHOLD = 0.02
# A part that makes up this share of all pictures is tried again, with a threshold this far above its mean likeness.
_VERY_LARGE = 0.3
_STRICTER = 0.1
# An object is told from its surroundings, which reach this many of its radii from its middle. Near an object, features
# spill over and colours do not, so colours count more. The click counts as this share of the object.
_SURROUNDINGS = 2.0
_COLOUR_GAIN = 3.0
_CLICK_SHARE = 0.2
_RIDGE = 0.01
_NEWTON_STEPS = 12
# At most so many of a text's places are tried, and none that is weaker than this share of the strongest object.
_MAX_PLACES = 12
_MIN_PLACE_SHARE = 0.2
# The likeness to such a place makes up this share of the evidence, and the text's relevancy the rest.
_LIKENESS_SHARE = 0.35
_CLOSE = 0.5  # A primitive is close to a selection within this share of its median radius.
_OUTLINE_VIEWS = 32  # Each selection is trimmed anew, so that takes only the first views, which are well spread.


class Selection(NamedTuple):
    """A part of space: all that is nearer to a selected primitive than to any other that the cameras saw."""

    seen: KDTree
    """The centres of the primitives that the cameras saw."""
    is_selected: Tensor

    def mask(self, primitives: Primitives) -> Tensor:
        """Returns [N] which primitives lie in it. They may be hidden ones, or those of a later step of training."""
        _, nearest = self.seen.query(primitives.centres.detach().nan_to_num(0, 0, 0).cpu().numpy())
        return self.is_selected[nearest].to(primitives.means.device)


class Selector:
    """Looks at a scene from its training cameras once, and then makes any number of selections.

    It keeps a copy of the scene, so training may go on meanwhile. Clicks need no semantic head, but a text does.
    """

    def __init__(self, scene: Scene) -> None:
        scene = drawable(scene)
        head = scene.head and scene.head._replace(matrix=scene.head.matrix.clone(), moments=scene.head.moments.clone())
        self.scene = replace(scene, decoder=scene.decoder.clone(), head=head)
        whole = survey(self.scene)
        self._seen = whole.weights > _MIN_SEEN_WEIGHT
        if not self._seen.any():
            raise InputError("The scene's cameras see none of it, so there is nothing to select.")
        self._survey = Survey(*(values[self._seen] for values in whole))
        # A primitive's area is how much of the pictures it makes up, relative to the average.
        self._areas = self._survey.weights / self._survey.weights.mean()
        self._centres = self.scene.primitives.centres.cpu()[self._seen]
        self._tree = KDTree(self._centres.numpy())
        patch_count = min(max(self._tree.n // _PRIMITIVES_PER_PATCH, _MIN_PATCHES), _MAX_PATCHES)
        self._graph, self._patch_from_seen = coarsened(ties(self._tree, self._survey), patch_count)
        self._patch_areas = self._by_patch(self._areas)
        self._patch_centres = self._patch_means(self._centres)
        self._last_text: tuple[Query, float, Tensor] | None = None

    def select(self, clicks: Sequence[Click], text: Query | None, threshold: float) -> Selection:
        """Selects the objects that are clicked or that match the text, without the unwanted places."""
        wanted = [self._seen_weights(click) for click in clicks if click.wanted]
        unwanted = [self._seen_weights(click) for click in clicks if not click.wanted]
        selected = torch.zeros(self._graph.count, dtype=torch.bool)
        if text is not None:
            selected |= self._matches(text, threshold)
        if wanted:
            selected |= self._objects(wanted, unwanted, threshold)
        if unwanted:
            selected = self._without(selected, wanted, unwanted)
        return Selection(self._tree, self._trimmed(selected[self._patch_from_seen]))

    def _objects(self, wanted: list[Tensor], unwanted: list[Tensor], threshold: float) -> Tensor:
        """Returns the patches of the clicked objects. A click is given as its blending weights."""
        evidence = self._by_patch(self._areas * self._surplus_likeness(wanted, unwanted, threshold))
        selected = torch.zeros(self._graph.count, dtype=torch.bool)
        for shares in map(self._by_patch, wanted):
            if _holds(selected, shares):
                continue
            # A further click may be on a part of an object that is selected already.
            if selected.any() and _holds(larger := self._completed(selected, shares), shares):
                selected = larger
            else:
                selected |= self._object(evidence, shares)
        return selected | self._clicked_patches(wanted)

    def _surplus_likeness(self, wanted: list[Tensor], unwanted: list[Tensor], threshold: float) -> Tensor:
        """Returns how much more each primitive is like the wanted clicks than the threshold asks."""
        cosines = self._best_cosines(wanted)
        # The likeness is 0 for the scene's average pixel. So the evidence for the whole scene, which needs no cut at
        # all, is always negative.
        usual = (self._areas * cosines).mean()
        span = (1 - usual).clamp(min=1e-6)
        likeness = (cosines - usual) / span
        if unwanted:
            likeness -= (self._best_cosines(unwanted) - cosines).clamp(min=0) / span
        return likeness - max(threshold**_THRESHOLD_POWER, _MIN_THRESHOLD)

    def _object(self, evidence: Tensor, shares: Tensor) -> Tensor:
        """Returns the part that comes away at a click.

        A floor is a little like all that stands on it, and large enough to come along. So a very large part gives way
        to one within it that is more like the click, if that has a cheaper outline.
        """
        areas = self._patch_areas
        part = _part_that_comes_away(self._graph, evidence, shares)
        if self._is_very_large(part):
            surplus = evidence[part].sum() / areas[part].sum()
            inner = _part_that_comes_away(self._graph, evidence - (surplus + _STRICTER) * areas, shares)
            if inner.any() and self._graph.cut_weight(inner) < self._graph.cut_weight(part):
                return inner
        return part

    def _is_very_large(self, patches: Tensor) -> bool:
        return bool(self._patch_areas[patches].sum() > _VERY_LARGE * self._patch_areas.sum())

    def _completed(self, core: Tensor, shares: Tensor) -> Tensor:
        """Adds what touches the selection, and looks more like it, or a click's `shares`, than like the surroundings.

        As in GrabCut (Rother et al. 2004), the first cut teaches what the two sides look like, for a second one.
        """
        areas = self._patch_areas
        centres = self._patch_centres
        distances = (centres - centres[core].median(0).values).norm(dim=1)
        is_near = distances <= _SURROUNDINGS * distances[core].quantile(0.9)
        looks = self._patch_means(torch.cat([self._survey.features, _COLOUR_GAIN * self._survey.colours], dim=1))
        core_area = areas[core].sum()
        positives = areas * core / core_area + _CLICK_SHARE * shares / shares.sum()
        chances = _logistic_fit(looks, positives, negatives=areas * (is_near & ~core) / core_area)
        return minimum_cut_round(self._graph, core, areas * (2 * chances * is_near - 1))

    def _best_cosines(self, clicked: list[Tensor]) -> Tensor:
        """Returns each primitive's cosine with the click that it is most like."""
        features = self._survey.features
        return (features @ functional.normalize(torch.stack(clicked) @ features).T).amax(1)

    def _trimmed(self, selected: Tensor) -> Tensor:
        """Holds a mask of the seen primitives to its own outline in the training views.

        What shows mostly beside the outline is dropped: it is haze, which hangs near the object but paints its
        background. What lies close by and shows mostly within the outline is added: it is the inside or the underside.
        """
        if not selected.any():
            return selected
        mask = torch.zeros_like(self._seen).masked_scatter(self._seen, selected).to(self.scene.decoder.device)
        views = training_views(self.scene, _OUTLINE_VIEWS)
        votes = self._votes(views, lambda view: coverage(self.scene, mask, view) > 0.5)
        kept = selected & (votes >= 0)
        if not kept.any():  # A selection that is faint all over has no outline.
            return selected
        centres = self._centres[kept]
        distances, _ = KDTree(centres.numpy()).query(self._centres[votes > 0].numpy())
        is_close = torch.from_numpy(distances) <= _CLOSE * median_sphere(centres).radius
        return kept | torch.zeros_like(kept).masked_scatter(votes > 0, is_close)

    def _votes(self, views: Iterable[View], pixels_of: Callable[[View], Tensor]) -> Tensor:
        """Returns each seen primitive's blending weight in some pixels [H, W, 1] of the views, less that in others."""
        votes = self.scene.decoder.new_zeros(len(self.scene), 1)
        for view in views:
            votes += weighted_sums(self.scene, view, 2 * pixels_of(view).float() - 1)
        return votes[:, 0].cpu()[self._seen]

    def _matches(self, text: Query, threshold: float) -> Tensor:
        """Returns the patches of all the objects that a text names. The viewer asks again at every click."""
        if self._last_text is None or self._last_text[0] is not text or self._last_text[1] != threshold:
            direction = feature_axes(head_of(self.scene)).cpu() @ text.direction.cpu()
            self._last_text = text, threshold, self._named(text.relevancy(self._survey.features @ direction), threshold)
        return self._last_text[2]

    def _named(self, relevancy: Tensor, threshold: float) -> Tensor:
        """Takes each place whose relevancy is above the threshold for a click, the strongest first."""
        # As for a click, the evidence for the whole scene must be negative.
        surplus = relevancy - max(threshold, float((self._areas * relevancy).mean()) + _MIN_THRESHOLD)
        untried = self._by_patch(self._areas * (relevancy - threshold)).clamp(min=0)
        selected = torch.zeros(self._graph.count, dtype=torch.bool)
        strongest = 0.0
        for _ in range(_MAX_PLACES):
            places = self._graph.components(among=untried > 0)
            strengths = torch.zeros(self._graph.count).index_add(0, places, untried)
            if strengths.max() <= _MIN_PLACE_SHARE * strongest:
                break
            shares = untried * (places == strengths.argmax())
            likeness = self._surplus_likeness([shares[self._patch_from_seen] * relevancy], [], threshold)
            evidence = self._by_patch(self._areas * surplus.lerp(likeness, _LIKENESS_SHARE))
            found = self._object(evidence, shares)
            if not self._is_very_large(found):  # All that a room holds lies within its floor and walls.
                found = with_holes_filled(self._graph, found, evidence, self._patch_centres)
            found_strength = float(shares[found].sum())
            strongest = max(strongest, found_strength)
            # A place may hold several objects that touch, so the rest of it gets another turn.
            untried[found if found_strength > 0 else shares > 0] = 0
            selected |= found
        return selected

    def _without(self, selected: Tensor, wanted: list[Tensor], unwanted: list[Tensor]) -> Tensor:
        """Divides the selection at the cheapest seam between the wanted and the unwanted clicks."""
        graph = self._graph.with_edges(selected[self._graph.first] & selected[self._graph.second])
        left_out = self._clicked_patches(unwanted) & selected
        kept = self._clicked_patches(wanted) & ~left_out
        votes = walk_votes(graph, left_out, kept)
        # The votes change sign about halfway between the clicks. With as little weight as will do, ties decide.
        for power in _POWERS:
            dropped = minimum_cut(graph, 2.0**power * votes * self._patch_areas)
            if dropped[left_out].all() and not dropped[kept].any():
                return selected & ~dropped
        return selected & (votes <= 0)

    def _clicked_patches(self, clicked: list[Tensor]) -> Tensor:
        """Returns a mask of the patch that shows most at each click."""
        mask = torch.zeros(self._graph.count, dtype=torch.bool)
        for weights in clicked:
            mask[self._by_patch(weights).argmax()] = bool(weights.any())
        return mask

    def _seen_weights(self, click: Click) -> Tensor:
        return clicked_weights(self.scene, click).cpu()[self._seen]

    def _patch_means(self, values: Tensor) -> Tensor:
        """Returns each patch's mean of the seen primitives' values [N, C], weighted by their areas."""
        return self._by_patch(values * self._areas[:, None]) / self._patch_areas[:, None]

    def _by_patch(self, values: Tensor) -> Tensor:
        return values.new_zeros(self._graph.count, *values.shape[1:]).index_add(0, self._patch_from_seen, values)


def _part_that_comes_away(graph: Graph, evidence: Tensor, shares: Tensor) -> Tensor:
    """Returns the connected part at a click's `shares` that has the cheapest outline for its evidence, if any."""
    for power in _POWERS:
        loose = minimum_cut(graph, 2.0**power * evidence)
        if _holds(loose, shares):
            # One step further, the pieces come too that would only just have been cut off.
            loose |= minimum_cut(graph, 2.0 ** (power + 1) * evidence)
            parts = graph.components(among=loose)
            return parts == parts[(shares * loose).argmax()]
    return torch.zeros_like(loose)


def _holds(patches: Tensor, shares: Tensor) -> bool:
    """Tells whether the patches make up most of a click's `shares`."""
    return bool(shares[patches].sum() > shares.sum() / 2)


def _logistic_fit(inputs: Tensor, positives: Tensor, negatives: Tensor) -> Tensor:
    """Fits a logistic regression by Newton's method, and returns the chance [P] that each of the inputs is positive.

    Each input [P, C] counts as a positive and as a negative example with these weights [P].
    """
    inputs = functional.pad(inputs.double(), (0, 1), value=1)
    shares = positives + negatives
    ridge = _RIDGE * torch.eye(inputs.shape[1], dtype=torch.float64)
    coefficients = inputs.new_zeros(inputs.shape[1])
    for _ in range(_NEWTON_STEPS):
        chances = (inputs @ coefficients).sigmoid()
        gradient = inputs.T @ (shares * chances - positives) + ridge @ coefficients
        hessian = (inputs.T * shares * chances * (1 - chances)) @ inputs + ridge
        coefficients -= torch.linalg.solve(hessian, gradient)
    return (inputs @ coefficients).sigmoid().float()
