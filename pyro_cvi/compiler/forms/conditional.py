"""Terms that have a closed form or a quadrature once a few coordinates are given.

A GP's prior is quadratic given its length scale. Such a term is integrated over those few
coordinates by a rule, and split anew at each of its points.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.pieces import Body, Piece, Split
from pyro_cvi.compiler.forms.splitter import Splitter
from pyro_cvi.compiler.forms.statistics import Statistics
from pyro_cvi.compiler.recording.recorder import unrecorded
from pyro_cvi.tracing.graph import Node, Spec, ancestors, call_node, replay, with_arguments
from pyro_cvi.utils.numerics import Workspace, shrunk

_MAX_GIVEN = 16
_LEAST_REST = 24  # with fewer coordinates, draws are quicker


@dataclass(frozen=True, eq=False)
class Conditional:
    total: Node
    given: tuple[Node, ...]  # sources
    space: Workspace
    statistics: Statistics  # the leaves that the other latents keep

    @property
    def latents(self) -> frozenset[str]:
        return self.total.latents

    def at(self, values: Mapping[Node, Tensor]) -> Split:
        names, graph = {source.label for source in self.given}, ancestors([self.total])
        own = [node for node in graph if node.func and node.latents <= names]
        known: dict[Node, Any] = replay(own, values, self.space)
        for node in graph:
            if node not in known and not node.latents.isdisjoint(names):
                known[node] = with_arguments(
                    node, lambda x: known.get(x, x) if isinstance(x, Node) else x, node.shape
                )
        return Splitter(Forms(self.space, self.statistics), {}).split(known[self.total])

    def holds(self, points: Mapping[str, Tensor]) -> bool:
        try:
            with unrecorded():
                split = self.at({x: self.space.real(points[x.label]) for x in self.given})
        except (ValueError, RuntimeError):
            return False
        plain = (Body.LINEAR, Body.SQUARE, Body.FUNCTION)
        return all(x.body is Body.ONE or (x.body in plain and not x.exponent) for x in split.pieces)


def _total(piece: Piece) -> Node:
    assert piece.node is not None
    dtype, count = piece.weight.dtype, len(piece.weight)
    rows = call_node(
        Tensor.reshape, (piece.node, (piece.node.numel,)), {}, Spec((piece.node.numel,), dtype)
    )
    if piece.positions is not None:
        rows = call_node(Tensor.__getitem__, (rows, piece.positions), {}, Spec((count,), dtype))
    weighted = call_node(torch.mul, (rows, piece.weight), {}, Spec((count,), dtype))
    return call_node(torch.sum, (weighted,), {}, Spec((), dtype))


def _conditional(total: Node, forms: Forms, points: Mapping[str, Tensor]) -> Conditional | None:
    graph = ancestors([total])
    sources = [node for node in graph if node.func is None]
    small = tuple(source for source in sources if source.numel <= _MAX_GIVEN)
    count, names = sum(x.numel for x in small), {x.label for x in small}
    if not 0 < count <= _MAX_GIVEN or sum(x.numel for x in sources) - count < _LEAST_REST:
        return None
    if any(node.jumps or node.is_random for node in graph if node.latents & names):
        return None
    found = Conditional(total, small, forms.space, forms.statistics)
    if not found.holds(points):
        return None
    for source in small:  # a latent mean need not be given
        fewer = replace(found, given=tuple(x for x in found.given if x is not source))
        found = fewer if fewer.given and fewer.holds(points) else found
    return found


def with_conditionals(
    pieces: Sequence[Piece], forms: Forms, points: Mapping[str, Tensor]
) -> list[Piece] | None:
    """The pieces with none left opaque, if that can be. ``points`` are values at which to look."""
    opaque = [piece for piece in pieces if piece.node]
    result, unscaled = [piece for piece in pieces if not piece.node], None
    totals: list[tuple[Any, Node]] = []
    for piece in opaque:
        total, exponent = _total(piece), piece.exponent
        if piece.conditions:
            return None
        if exponent is None:  # together, so that they share a factorization
            unscaled = call_node(torch.add, (unscaled, total), {}, total) if unscaled else total
            continue
        tensors = (
            exponent.offset[..., None],
            *(x for p in exponent.parts for x in (p.coef, p.index)),
        )
        if any(shrunk(x, range(x.dim() - 1)).shape[:-1].numel() > 1 for x in tensors):
            return None
        totals.append((exponent.rows(forms.space.arange(1)), total))
    for exponent, total in totals + ([(None, unscaled)] if unscaled else []):
        if (conditional := _conditional(total, forms, points)) is None:
            return None
        result.append(
            Piece(Body.CONDITIONAL, forms.space.ones(1), exponent, conditional=conditional)
        )
    return result
