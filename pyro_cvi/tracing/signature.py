"""Separate a trace into its structure and its input tensors, by which two traces are compared."""

import functools
from dataclasses import dataclass
from types import EllipsisType, MethodType, NoneType
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.tracing.graph import Node, ancestors, leaves, map_call, map_nested
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.snapshot import Snapshot, is_small
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils.numerics import compact

_PLAIN = {int, float, bool, str, NoneType, EllipsisType, torch.dtype, torch.device, torch.Size}


@dataclass(frozen=True, eq=False)
class Signature:
    """All that a plan depends on.

    Traces with equal structures list their inputs and their parts in the same order.
    """

    structure: list[Any]  # operations, shapes, types and Python constants, but no tensor's value
    inputs: list[Tensor]  # data, rows, masks, scales, and whatever is made of parameters
    parts: list[Any]  # the trace's own objects that a plan refers to, such as its nodes


class SavedInputs:
    """The values of some inputs, to see whether those of a later trace are the same."""

    def __init__(self, inputs: list[Tensor]) -> None:
        self._tensors = list(map(compact, inputs))
        self._snapshot = Snapshot(self._tensors)

    def matches(self, inputs: list[Tensor]) -> bool:
        """A plan goes on reading the tensors that it was made from, so those must be intact too."""
        later = list(map(compact, inputs))
        if not self._snapshot.matches(later):
            return False
        replaced = [old for old, new in zip(self._tensors, later, strict=True) if old is not new]
        pairs = zip(self._tensors, later, strict=True)
        is_shared = all(_is_alias(old, new) for old, new in pairs if not is_small(old))
        return not replaced or self._snapshot.matches(self._tensors, only_small=is_shared)

    def changed(self, inputs: list[Tensor]) -> list[int]:
        """The positions of the inputs that differ from the saved ones, as those stand now."""
        pairs = enumerate(zip(self._tensors, inputs, strict=True))
        return [n for n, (old, new) in pairs if not Snapshot([old]).matches([compact(new)])]


def _is_alias(old: Tensor, new: Tensor) -> bool:
    return old is new or (old.layout == torch.strided and old.is_set_to(new))


class _Writer:
    """Describes the objects of a trace in plain values, and collects the tensors among them."""

    def __init__(self) -> None:
        self.numbers: dict[Node, int] = {}
        self.inputs: list[Tensor] = []
        self._positions: dict[int, int] = {}  # of the inputs, by identity

    def leaf(self, leaf: Any) -> Any:
        kind = type(leaf)
        if kind in _PLAIN:
            return leaf
        if kind is Node:
            return Node, self.numbers[leaf]
        if isinstance(leaf, Tensor):
            return self.tensor(leaf)
        if kind is slice:
            return slice, *map(self.leaf, (leaf.start, leaf.stop, leaf.step))
        if hasattr(leaf, "__array_interface__"):
            return leaf.shape, leaf.dtype.str, leaf.tobytes()
        return leaf

    def tensor(self, tensor: Tensor) -> Any:
        if id(tensor) in self._positions:
            return Tensor, self._positions[id(tensor)]
        self._positions[id(tensor)] = len(self.inputs)
        self.inputs.append(tensor)
        strides = tensor.stride() if tensor.layout == torch.strided else tensor.layout
        return tensor.shape, strides, tensor.dtype, tensor.device, tensor.requires_grad

    def node(self, node: Node) -> Any:
        self.numbers[node] = len(self.numbers)
        is_ours = isinstance(node.func, (MethodType, functools.partial))  # made anew by each run
        arguments = map_call(self.leaf, node.args, node.kwargs)
        return is_ours or node.func, node.label, node.output, node.shape, node.dtype, arguments

    def latent(self, latent: Latent) -> Any:
        fixed = latent.name, latent.shape, latent.dtype, latent.states, type(latent.support)
        placed = latent.device, latent.frames, latent.is_local, latent.is_sharded
        weighed = latent.scale, latent.repeats
        return *fixed, *placed, *weighed, map_nested(self.leaf, contents_of(latent))


def contents_of(latent: Latent) -> Any:
    """Whatever in a latent's description may be a tensor, as a nest."""
    rows = [(each.axis, each.full_size, each.rows) for each in latent.subsamples]
    return vars(latent.support), rows, latent.hidden_weight, latent.row_weights


def signature_of(trace: Trace) -> Signature:
    writer, terms = _Writer(), [*trace.terms, *leaves(list(trace.placeholders.values()))]
    roots = [term.density for term in terms if isinstance(term.density, Node)]
    roots += trace.values.values()
    roots += (prior.white for prior in trace.correlated.values())
    nodes = ancestors(roots)
    structure: list[Any] = [dict(trace.roles), trace.escape, trace.cut_sites, *trace.placeholders]
    structure += map(writer.latent, trace.latents.values())
    structure += map(writer.node, nodes)
    structure += [(term.site, term.is_jacobian, writer.leaf(term.density)) for term in terms]
    structure += [(name, *map(writer.leaf, prior)) for name, prior in trace.correlated.items()]
    structure += map(writer.leaf, trace.data_behind_parameters)
    if trace.escape:  # after which the graph shows only some of the data
        given = leaves((trace.program.args, trace.program.kwargs))
        structure += [writer.leaf(each) for each in given if isinstance(each, Tensor)]
    with_tensors = [
        latent
        for latent in trace.latents.values()
        if any(isinstance(leaf, Tensor) for leaf in leaves(contents_of(latent)))
    ]
    return Signature(structure, writer.inputs, [trace, *nodes, *terms, *with_tensors])
