"""A weighted graph, and the ways in which a selection divides one."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph, linalg
from torch import Tensor

# SciPy's maximum flow takes integers. They are scaled so that the largest flow that there can be is this.
_MAX_FLOW = 1 << 29


class Graph(NamedTuple):
    """Each edge is listed once, and has no direction."""

    count: int  # type: ignore[assignment]
    """The number of nodes."""
    first: Tensor
    """[E] one end of each edge."""
    second: Tensor
    """[E] the other end."""
    weights: Tensor
    """[E] what it costs to cut each edge."""

    @classmethod
    def of(cls, count: int, first: Tensor, second: Tensor, weights: Tensor) -> "Graph":
        """Drops the edges from a node to itself, and sums those between the same two nodes."""
        is_proper = first != second
        keys = torch.minimum(first, second) * count + torch.maximum(first, second)
        keys, edge_from_given = keys[is_proper].unique(return_inverse=True)
        summed = weights.new_zeros(len(keys)).index_add(0, edge_from_given, weights[is_proper])
        return cls(count, keys // count, keys % count, summed)

    def matrix(self) -> sparse.csr_array:
        """Returns the symmetric matrix of the weights."""
        ends = self.first.numpy(), self.second.numpy()
        upper = sparse.csr_array((self.weights.double().numpy(), ends), shape=(self.count, self.count))
        return upper + upper.T

    def with_edges(self, kept: Tensor) -> "Graph":
        return Graph(self.count, self.first[kept], self.second[kept], self.weights[kept])

    def cut_weight(self, nodes: Tensor) -> float:
        """Returns the weight of the edges that leave a mask of nodes."""
        return float(self.weights[nodes[self.first] != nodes[self.second]].sum())

    def components(self, among: Tensor | None = None) -> Tensor:
        """Numbers the connected parts, as [count]. With a mask, only paths through its nodes count."""
        graph = self if among is None else self.with_edges(among[self.first] & among[self.second])
        return torch.from_numpy(csgraph.connected_components(graph.matrix(), directed=False)[1]).long()


def coarsened(graph: Graph, most: int) -> tuple[Graph, Tensor]:
    """Joins each node to its closest neighbour, again and again, until there are at most so many or no edge is left.

    Returns the graph of the groups, and the group [count] of each node.
    """
    group_from_node = torch.arange(graph.count)
    while graph.count > most and len(graph.weights):
        sizes = group_from_node.bincount()
        closeness = graph.weights / (sizes[graph.first] * sizes[graph.second]).sqrt()
        best = closeness.new_zeros(graph.count)
        for ends in (graph.first, graph.second):
            best.scatter_reduce_(0, ends, closeness, "amax")
        groups = graph.with_edges((closeness == best[graph.first]) | (closeness == best[graph.second])).components()
        group_from_node = groups[group_from_node]
        graph = Graph.of(int(groups.max()) + 1, groups[graph.first], groups[graph.second], graph.weights)
    return graph, group_from_node


def minimum_cut(graph: Graph, gains: Tensor) -> Tensor:
    """Returns the set of nodes, as a mask, whose `gains` [count] less the weights of the edges that leave it is most.

    This is the graph cut of Boykov and Jolly (2001).
    """
    source = graph.count
    sink = graph.count + 1
    nodes = torch.arange(graph.count)
    tails = torch.cat([graph.first, graph.second, torch.full_like(nodes, source), nodes])
    heads = torch.cat([graph.second, graph.first, nodes, torch.full_like(nodes, sink)])
    total_gain = gains.clamp(min=0).sum().clamp(min=1e-10)
    capacities = torch.cat([graph.weights, graph.weights, gains, -gains]).double() / total_gain
    # An edge that can carry more than all the gains is never cut, however much more it can carry.
    capacities = (capacities.clamp(0, 1.5) * _MAX_FLOW).round().int()
    network = sparse.csr_array((capacities.numpy(), (tails.int().numpy(), heads.int().numpy())), shape=(sink + 1,) * 2)
    residual = network - csgraph.maximum_flow(network, source, sink).flow
    residual.eliminate_zeros()
    reached = torch.zeros(sink + 1, dtype=torch.bool)
    reached[csgraph.breadth_first_order(residual, source, return_predecessors=False)] = True
    return reached[: graph.count]


def minimum_cut_round(graph: Graph, core: Tensor, gains: Tensor) -> Tensor:
    """Returns the mask `core`, and what is connected to it in the minimum cut that must hold it."""
    # The core stays, since it gains more than all its ties could cost.
    degrees = torch.from_numpy(graph.matrix().sum(1)).float()
    grown = minimum_cut(graph, torch.where(core, degrees + gains.abs(), gains))
    parts = graph.components(among=grown)
    return core | (grown & torch.isin(parts, parts[core]))


def walk_votes(graph: Graph, these: Tensor, those: Tensor) -> Tensor:
    """Returns, for each node, the chance that a random walk reaches the mask `these` first, less that for `those`.

    This is the random walker of Grady (2006). A node that is joined to neither gets 0.
    """
    components = graph.components()
    free = (torch.isin(components, components[these | those]) & ~these & ~those).numpy()
    votes = (these.double() - those.double()).numpy()
    if free.any():
        laplacian = sparse.csr_array(csgraph.laplacian(graph.matrix()))[np.flatnonzero(free)]
        votes[free] = linalg.spsolve(laplacian[:, np.flatnonzero(free)].tocsc(), -(laplacian @ votes))
    return torch.from_numpy(votes).float()
