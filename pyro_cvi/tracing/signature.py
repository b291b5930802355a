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
        """Return whether the inputs have the saved values.

        A plan goes on reading the tensors that it was made from, so those must be intact too.
        """
        later = list(map(compact, inputs))
        if not self._snapshot.matches(later):
            return False
        pairs = list(zip(self._tensors, later, strict=True))
        if all(old is new for old, new in pairs):
            return True
        # A large tensor that shares its memory with the new one has just been compared.
        is_shared = all(_is_alias(old, new) for old, new in pairs if not is_small(old))
        return self._snapshot.matches(self._tensors, only_small=is_shared)

    def changed(self, inputs: list[Tensor]) -> list[int]:
        """Return the positions at which the inputs differ from the earlier tensors.

        Those are read as they stand now, so an edit in place does not show.
        """
        return [
            position
            for position, (old, new) in enumerate(zip(self._tensors, inputs, strict=True))
            if not Snapshot([old]).matches([compact(new)])
        ]


def _is_alias(old: Tensor, new: Tensor) -> bool:
    """Return whether two tensors are the same view of the same memory."""
    return old is new or (old.layout == torch.strided and old.is_set_to(new))


class _Writer:
    """Describes the objects of a trace in plain values, and collects the tensors among them."""

    def __init__(self) -> None:
        self.numbers: dict[Node, int] = {}
        self.inputs: list[Tensor] = []
        self._positions: dict[int, int] = {}  # of the inputs, by identity

    def leaf(self, leaf: Any) -> Any:
        """Describe one argument of a call: a node by its number, and a NumPy array by its bytes."""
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
        """Add a tensor to the inputs and describe its layout, or refer to it if it is known."""
        if id(tensor) in self._positions:
            return Tensor, self._positions[id(tensor)]
        self._positions[id(tensor)] = len(self.inputs)
        self.inputs.append(tensor)
        strides = tensor.stride() if tensor.layout == torch.strided else tensor.layout
        return tensor.shape, strides, tensor.dtype, tensor.device, tensor.requires_grad

    def node(self, node: Node) -> Any:
        """Number a node and describe its call. Its parents must have been numbered before it."""
        self.numbers[node] = len(self.numbers)
        # Each run makes its bound methods and partial functions anew, so they would never be equal.
        is_made_anew = isinstance(node.func, (MethodType, functools.partial))
        func = True if is_made_anew else node.func
        arguments = map_call(self.leaf, node.args, node.kwargs)
        return func, node.label, node.output, node.shape, node.dtype, arguments

    def latent(self, latent: Latent) -> Any:
        """Describe a latent, and add any tensors in its description to the inputs."""
        fixed = latent.name, latent.shape, latent.dtype, latent.states, type(latent.support)
        placed = latent.device, latent.frames, latent.is_local, latent.is_sharded
        weighed = latent.scale, latent.repeats
        return *fixed, *placed, *weighed, map_nested(self.leaf, contents_of(latent))


def contents_of(latent: Latent) -> Any:
    """Return whatever in a latent's description may be a tensor, in nested containers."""
    rows = [
        (subsample.axis, subsample.full_size, subsample.rows) for subsample in latent.subsamples
    ]
    return vars(latent.support), rows, latent.hidden_weight, latent.row_weights


def signature_of(trace: Trace) -> Signature:
    """Return the trace's structure, its input tensors, and the objects that a plan refers to."""
    writer = _Writer()
    terms = [*trace.terms, *leaves(list(trace.placeholders.values()))]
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
        structure += [writer.leaf(leaf) for leaf in given if isinstance(leaf, Tensor)]
    with_tensors = [
        latent
        for latent in trace.latents.values()
        if any(isinstance(leaf, Tensor) for leaf in leaves(contents_of(latent)))
    ]
    return Signature(structure, writer.inputs, [trace, *nodes, *terms, *with_tensors])
