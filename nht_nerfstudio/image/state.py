"""What a fit trains, and one step of gradient descent on it."""

import torch
from torch import Tensor

from nht_nerfstudio.image import hilbert
from nht_nerfstudio.image.decoder import Decoder
from nht_nerfstudio.image.features import Predictor
from nht_nerfstudio.image.mesh import Lattice, Mesh
from nht_nerfstudio.image.recipe import Recipe
from nht_nerfstudio.image.start import adam_direction, colours_at, edge_aware_positions, first_latents
from nht_nerfstudio.image.texture import Texture, points_at_once

FINENESS = 64  # While vertices move, the mesh is exact on a lattice this many times as fine as the file's.


def stratified_batches(
    target: Tensor, lattice: Lattice, side: int, generator: torch.Generator
) -> list[list[tuple[Tensor, Tensor]]]:
    """Deals each square of pixels to side^2 batches, from a random one on. A batch is (points, values) in pieces."""
    height, width = target.shape[1:]
    y, x = torch.arange(height)[:, None], torch.arange(width)
    first = torch.randint(side**2, (-(-height // side), -(-width // side)), generator=generator, dtype=torch.uint8)
    batch_from_pixel = (first[y // side, x // side] + (y % side * side).byte() + (x % side).byte()) % side**2
    scale, batches = target.new_tensor(lattice.units_per_pixel)[:, None], []
    for batch in range(side**2):
        pixels = (batch_from_pixel.flatten() == batch).nonzero()[:, 0].to(target.device)
        if len(pixels):
            pieces = pixels.split(points_at_once(target.device))
            batches.append(
                [((torch.stack([at % width, at // width]) + 0.5) * scale, target.flatten(1)[:, at]) for at in pieces]
            )
    return batches


class State:
    """Vertices are kept in the order of the Hilbert curve, which is the file's, and is kind to the cache."""

    def __init__(self, target: Tensor, lattice: Lattice, decoder: Decoder, vertices: int, recipe: Recipe) -> None:
        self.target, self.lattice, self.decoder, self.recipe = target, lattice, decoder, recipe
        self.generator = torch.Generator().manual_seed(0)
        self.extent = target.new_tensor(lattice.extent)
        self._batches = stratified_batches(target, lattice, recipe.stratum, self.generator)
        self._errors = target.new_zeros(len(self._batches))
        self._steps = 0

        positions = edge_aware_positions(target, lattice, vertices, self.generator).to(target.device)
        features, self.weights = first_latents(colours_at(target, lattice, positions), decoder, self.generator)
        self._weight_moments = target.new_zeros(2, len(self.weights))
        self.values = torch.cat([positions, features], 1)
        """[V, 2 + latents] the position, then the features."""
        self.moments = target.new_zeros(2, *self.values.shape)
        self.free = torch.ones_like(self.values)
        """0 for the values that have been settled."""
        self.bit_price = 0.0
        """The squared error that one bit is worth."""
        self.widths = torch.ones_like(features)
        """[V, latents] the size of the steps in which the features will be stored."""
        self.rearrange()

    @property
    def positions(self) -> Tensor:
        return self.values[:, :2]

    @property
    def features(self) -> Tensor:
        return self.values[:, 2:]

    @property
    def texture(self) -> Texture:
        return Texture(self.lattice, self.mesh, self.features, self.decoder, self.weights)

    @property
    def squared_error(self) -> float:
        """Summed over all samples, as each was last seen."""
        return float(self._errors.sum())

    def remesh(self) -> None:
        """Moves the mesh to the positions. It is triangulated anew, so no triangle is ever folded."""
        self.mesh = Mesh((self.positions * FINENESS).round().int(), FINENESS)

    def set_lattice(self, lattice: Lattice) -> None:
        """Restates the positions in the units of another lattice."""
        extent = self.extent.new_tensor(lattice.extent)
        ratios = extent / self.extent
        self.lattice, self.extent = lattice, extent
        self.positions.mul_(ratios)
        self.moments[:, :, :2] /= torch.stack([ratios, ratios.square()])[:, None]
        for batch in self._batches:
            for points, _ in batch:
                points *= ratios[:, None]
        self.rearrange()

    def snap(self, share: float) -> None:
        """Fixes this share of the coordinates on the file's lattice, the nearest first. The rest make up for it."""
        nearest = self.positions.round()
        gaps = (nearest - self.positions).abs()
        fixed = gaps <= gaps.flatten().kthvalue(max(1, round(share * gaps.numel()))).values
        self.positions.copy_(nearest.where(fixed, self.positions))
        self.free[:, :2] *= ~fixed
        self.rearrange()

    def rearrange(self, rows: Tensor | None = None, values: Tensor | None = None) -> None:
        """Makes vertices from these rows, with other values if given. Of those that the file would merge, one stays."""
        rows = torch.arange(len(self.values), device=self.values.device) if rows is None else rows
        values = self.values[rows] if values is None else values
        chosen, _ = lattice_order(values[:, :2])
        rows = rows[chosen]
        self.values, self.moments, self.free = values[chosen], self.moments[:, rows], self.free[rows]
        self.widths = self.widths[rows]
        # The rounded position decides, so that a vertex that takes a corner's place is the corner.
        nearest = self.positions.round()
        on_border = (nearest == 0) | (nearest == self.extent)
        self.positions.copy_(nearest.where(on_border, self.positions))
        self.free[:, :2] *= ~on_border
        self.remesh()
        self.predictor = Predictor(self.mesh)
        self._rates = torch.full_like(self.values, self.recipe.feature_rate)
        self._rates[:, :2] = self.recipe.position_rate / FINENESS * (self.mesh.stars / 6).sqrt()[:, None]

    def step(self, rate: float) -> None:
        """On the squared error of one batch, and the price of the features' bits. `rate` scales all learning rates."""
        recipe, batch = self.recipe, self._steps % len(self._batches)
        self._steps += 1
        positions, features, weights = (
            tensor.detach().requires_grad_()
            for tensor in (self.mesh.positions, self.features.contiguous(), self.weights)
        )
        knots = self.mesh.knots(features, positions)
        shared, error = knots.detach().requires_grad_(), self._errors[batch].zero_()
        for points, wanted in self._batches[batch]:
            values = self.decoder(weights, self.mesh.field(shared, points))
            difference = values.detach() - wanted
            error += difference.flatten().dot(difference.flatten())
            values.backward(difference)
        v_positions, v_features = torch.autograd.grad(knots, (positions, features), shared.grad)
        assert weights.grad is not None
        # The gradients so far are those of half the batch's error.
        price = recipe.penalty * self.bit_price / (2 * len(self._batches))
        v_features = v_features + price * self.predictor.rate_gradient(self.features, self.widths)

        direction = adam_direction(self.moments, torch.cat([v_positions, v_features], 1), recipe.momentum)
        self.values.addcmul_(direction.mul_(self.free), self._rates, value=-rate)
        self.positions.clamp_(torch.zeros_like(self.extent), self.extent)
        self.weights -= rate * recipe.weight_rate * adam_direction(self._weight_moments, weights.grad, 0.9)


def lattice_order(positions: Tensor) -> tuple[Tensor, Tensor]:
    """The first row at each lattice point that the positions round to, along the Hilbert curve, and its distance."""
    distances, rows = torch.from_numpy(hilbert.distances_along(positions.round().int().cpu().numpy())).sort(stable=True)
    first = distances.diff(prepend=distances[:1] - 1) > 0
    return rows[first].to(positions.device), distances[first]
