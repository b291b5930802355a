"""All that a plan depends on, by which two traces are seen to be the same."""

import functools
from dataclasses import dataclass
from types import EllipsisType, MethodType, NoneType
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.numerics import compact
from pyro_cvi.tracing.graph import Node, ancestors, leaves, map_call, map_nested
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.snapshot import Snapshot, is_small
from pyro_cvi.tracing.trace import Trace

_PLAIN = (int, float, str, NoneType, EllipsisType, torch.dtype, torch.device, torch.Size)


@dataclass(frozen=True, eq=False)
class Signature:
    """What is made of learnable parameters counts only by its shape."""

    structure: list[Any]
    data: list[Tensor]
    snapshot: Snapshot | None = None

    def frozen(self) -> "Signature":
        """With its data as it is now."""
        return Signature(self.structure, self.data, Snapshot(self.data))

    def matches(self, later: "Signature") -> bool:
        """A plan goes on reading its own tensors, so those must be unchanged too."""
        if not self.snapshot or self.structure != later.structure:
            return False
        pairs = zip(self.data, later.data, strict=True)
        is_shared = all(_is_alias(old, new) for old, new in pairs if not is_small(old))
        return self.snapshot.matches(later.data) and self.snapshot.matches(self.data, is_shared)


def _is_alias(old: Tensor, new: Tensor) -> bool:
    return old is new or (old.layout == torch.strided and old.is_set_to(new))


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
        arguments = map_call(self.leaf, node.args, node.kwargs)
        return is_ours or node.func, node.label, node.output, node.shape, node.dtype, arguments

    def latent(self, latent: Latent) -> Any:
        rows = [(each.axis, each.full_size, each.rows) for each in latent.subsamples]
        varying = vars(latent.support), rows, latent.hidden_weight, latent.row_weights
        fixed = latent.name, latent.shape, latent.dtype, latent.states, type(latent.support)
        placed = latent.device, latent.frames, latent.is_local, latent.is_sharded
        return *fixed, latent.scale, *placed, map_nested(self.leaf, varying)


def signature_of(trace: Trace) -> Signature:
    writer, terms = _Writer(), [*trace.terms, *leaves(list(trace.placeholders.values()))]
    nodes = ancestors(term.density for term in terms if isinstance(term.density, Node))
    structure = [
        trace.roles,
        trace.escape,
        trace.cut_sites,
        *map(writer.latent, trace.latents.values()),
    ]
    structure += map(writer.node, nodes)
    structure += [(term.site, term.is_jacobian, writer.leaf(term.density)) for term in terms]
    structure += map(writer.leaf, trace.data_behind_parameters)
    # After an escape the graph shows only some of the data.
    given = leaves((trace.program.args, trace.program.kwargs)) if trace.escape else []
    structure += [writer.leaf(each) for each in given if isinstance(each, Tensor)]
    return Signature(structure, writer.data)
