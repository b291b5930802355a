"""All that a plan depends on, by which two traces are seen to be the same."""

import functools
from dataclasses import dataclass
from types import EllipsisType, MethodType, NoneType
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.numerics import compact
from pyro_cvi.tracing.graph import Node, ancestors, leaves, map_nested
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.trace import Trace

_PLAIN = (int, float, str, NoneType, EllipsisType, torch.dtype, torch.device, torch.Size)


def _equal(first: Tensor, second: Tensor) -> bool:
    if first.layout != torch.strided:
        return _equal(first.to_dense(), second.to_dense())
    return torch.equal(first, second) or bool(torch.isclose(first, second, 0, 0, True).all())


@dataclass(frozen=True, eq=False)
class Signature:
    """What is made of learnable parameters counts only by its shape."""

    structure: list[Any]
    data: list[Tensor]

    @functools.cached_property
    def _copies(self) -> list[Tensor]:
        """The data may be edited in ways that no version counter sees."""
        return [tensor.clone() for tensor in self.data]

    def frozen(self) -> "Signature":
        """With its data as it is now."""
        assert len(self._copies) == len(self.data)
        return self

    def matches(self, later: "Signature") -> bool:
        if self.structure != later.structure:
            return False
        triples = zip(self._copies, self.data, later.data, strict=True)
        return all(
            _equal(copy, new) and (old.data_ptr() == new.data_ptr() or _equal(copy, old))
            if copy.layout == torch.strided
            else _equal(copy, new)
            for copy, old, new in triples
        )


class _Writer:
    def __init__(self) -> None:
        self.numbers: dict[Node, int] = {}
        self.data: list[Tensor] = []

    def leaf(self, leaf: Any) -> Any:
        if isinstance(leaf, _PLAIN):
            return leaf
        if isinstance(leaf, Node):
            return Node, self.numbers[leaf]
        if isinstance(leaf, slice):
            return slice, *map(self.leaf, (leaf.start, leaf.stop, leaf.step))
        if hasattr(leaf, "__array__") and not isinstance(leaf, Tensor):
            leaf = torch.tensor(leaf, device="cpu")
        if not isinstance(leaf, Tensor):
            return leaf
        own = compact(leaf)
        self.data += [] if leaf.requires_grad else [own]
        return leaf.shape, own.shape, leaf.dtype, leaf.device, leaf.layout, leaf.requires_grad

    def node(self, node: Node) -> Any:
        self.numbers[node] = len(self.numbers)
        is_ours = isinstance(node.func, (MethodType, functools.partial))  # made anew by each run
        arguments = map_nested(self.leaf, (node.args, node.kwargs))
        return is_ours or node.func, node.label, node.output, node.shape, node.dtype, arguments

    def latent(self, latent: Latent) -> Any:
        rows = [(each.axis, each.full_size, each.rows) for each in latent.subsamples]
        varying = vars(latent.support), rows, latent.hidden_weight
        fixed = latent.name, latent.shape, latent.dtype, latent.states, type(latent.support)
        return *fixed, latent.scale, latent.is_local, map_nested(self.leaf, varying)


def signature_of(trace: Trace) -> Signature:
    writer, terms = _Writer(), [*trace.terms, *leaves(list(trace.placeholders.values()))]
    nodes = ancestors(term.density for term in terms if isinstance(term.density, Node))
    structure = [trace.roles, trace.escape, *map(writer.latent, trace.latents.values())]
    structure += map(writer.node, nodes)
    structure += [(term.site, term.is_jacobian, writer.leaf(term.density)) for term in terms]
    # After an escape the graph shows only some of the data.
    given = leaves((trace.program.args, trace.program.kwargs)) if trace.escape else []
    structure += [writer.leaf(each) for each in given if isinstance(each, Tensor)]
    return Signature(structure, writer.data)
