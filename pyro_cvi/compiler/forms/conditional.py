"""Terms that have a closed form or a quadrature once a few coordinates are given.

A GP's prior is quadratic given its length scale. Such a term is integrated over those few
coordinates by a rule, and split anew at each of its points.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine
from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.pieces import Body, Piece, Split
from pyro_cvi.compiler.forms.splitter import Splitter
from pyro_cvi.compiler.forms.statistics import Statistics
from pyro_cvi.compiler.recording.recorder import unrecorded
from pyro_cvi.tracing.graph import Node, Spec, ancestors, call_node, replay, with_arguments
from pyro_cvi.utils.numerics import Workspace, shrunk

# The most coordinates that may be given, since the term is split at every point of their rule.
_MAX_GIVEN = 16
# The fewest coordinates that must remain. With fewer, draws are quicker.
_MIN_REMAINING = 24


@dataclass(frozen=True, eq=False)
class Conditional:
    """A scalar term ``total`` that splits into tractable pieces once ``given`` has values."""

    total: Node
    given: tuple[Node, ...]  # the source nodes of the latents that are conditioned on
    space: Workspace
    statistics: Statistics  # the leaves that the other latents keep

    @property
    def latents(self) -> frozenset[str]:
        return self.total.latents

    def at(self, values: Mapping[Node, Tensor]) -> Split:
        """Split the term with each of the given sources fixed at its entry in ``values``."""
        names = {source.label for source in self.given}
        graph = ancestors([self.total])
        determined = [node for node in graph if node.func and node.latents <= names]
        known: dict[Node, Any] = replay(determined, values, self.space)

        def substitute(leaf: Any) -> Any:
            return known.get(leaf, leaf) if isinstance(leaf, Node) else leaf

        for node in graph:
            if node not in known and not node.latents.isdisjoint(names):
                known[node] = with_arguments(node, substitute, node.shape)
        return Splitter(Forms(self.space, self.statistics), {}).split(known[self.total])

    def holds(self, points: Mapping[str, Tensor]) -> bool:
        """Return whether the split at ``points`` leaves only closed forms and quadratures."""
        try:
            with unrecorded():
                values = {source: self.space.real(points[source.label]) for source in self.given}
                split = self.at(values)
        except (ValueError, RuntimeError):
            return False
        plain = (Body.LINEAR, Body.SQUARE, Body.FUNCTION)
        return all(
            piece.body is Body.ONE or (piece.body in plain and not piece.exponent)
            for piece in split.pieces
        )


def _total(piece: Piece) -> Node:
    """Return a scalar node for Σ_rows weight · body of an opaque piece."""
    assert piece.node is not None
    dtype = piece.weight.dtype
    count = len(piece.weight)
    rows = call_node(
        Tensor.reshape, (piece.node, (piece.node.numel,)), {}, Spec((piece.node.numel,), dtype)
    )
    if piece.positions is not None:
        rows = call_node(Tensor.__getitem__, (rows, piece.positions), {}, Spec((count,), dtype))
    weighted = call_node(torch.mul, (rows, piece.weight), {}, Spec((count,), dtype))
    return call_node(torch.sum, (weighted,), {}, Spec((), dtype))


def _conditional(total: Node, forms: Forms, points: Mapping[str, Tensor]) -> Conditional | None:
    """Find a few small latents given which ``total`` is tractable, or return None."""
    graph = ancestors([total])
    sources = [node for node in graph if node.func is None]
    small = tuple(source for source in sources if source.numel <= _MAX_GIVEN)
    given_count = sum(source.numel for source in small)
    remaining_count = sum(source.numel for source in sources) - given_count
    names = {source.label for source in small}
    if not 0 < given_count <= _MAX_GIVEN or remaining_count < _MIN_REMAINING:
        return None
    if any(node.jumps or node.is_random for node in graph if node.latents & names):
        return None
    found = Conditional(total, small, forms.space, forms.statistics)
    if not found.holds(points):
        return None
    # Some small latents need not be given, such as a latent mean.
    for source in small:
        fewer = replace(found, given=tuple(other for other in found.given if other is not source))
        if fewer.given and fewer.holds(points):
            found = fewer
    return found


def with_conditionals(
    pieces: Sequence[Piece], forms: Forms, points: Mapping[str, Tensor]
) -> list[Piece] | None:
    """Replace the opaque pieces by conditional ones, or return None if any cannot be replaced.

    ``points`` gives each latent a value at which to try the split.
    """
    opaque = [piece for piece in pieces if piece.node]
    result = [piece for piece in pieces if not piece.node]
    unscaled: Node | None = None
    totals: list[tuple[Affine | None, Node]] = []
    for piece in opaque:
        total = _total(piece)
        exponent = piece.exponent
        if piece.conditions:
            return None
        if exponent is None:
            # Pieces without an exponent are summed, so that they share a factorization.
            unscaled = call_node(torch.add, (unscaled, total), {}, total) if unscaled else total
            continue
        # An exponent can be taken out of the sum only if it is the same in every row.
        tensors = [exponent.offset[..., None]]
        for part in exponent.parts:
            tensors += [part.coef, part.index]
        for tensor in tensors:
            if shrunk(tensor, range(tensor.dim() - 1)).shape[:-1].numel() > 1:
                return None
        totals.append((exponent.rows(forms.space.arange(1)), total))
    if unscaled:
        totals.append((None, unscaled))
    for exponent, total in totals:
        conditional = _conditional(total, forms, points)
        if conditional is None:
            return None
        result.append(
            Piece(Body.CONDITIONAL, forms.space.ones(1), exponent, conditional=conditional)
        )
    return result
