"""Record how a guide computes tensors from its parameters, as far as that could be undone.

The guide runs on its own tensors, since a module reads an ``nn.Parameter`` past every handler.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.overrides import TorchFunctionMode

from pyro_cvi.tracing.graph import Node, call_node, leaves, map_nested
from pyro_cvi.tracing.operations import Function, functions
from pyro_cvi.tracing.symbolic import Symbolic

_KEEPING_ORDER = functions(
    """reshape view flatten unflatten ravel squeeze unsqueeze view_as reshape_as clone contiguous
    to type type_as float double cpu cuda expand expand_as broadcast_to"""
)
_FOLLOWED = functions(
    """add __add__ __radd__ sub __sub__ __rsub__ mul __mul__ __rmul__ div __truediv__ __rdiv__
    __rtruediv__ neg __neg__ pow __pow__ square sqrt rsqrt reciprocal exp expm1 log log1p abs
    __abs__ softplus sigmoid expit logit tanh elu relu clamp clip clamp_min clamp_max
    sum logsumexp softmax log_softmax
    __getitem__ index_select gather select narrow permute transpose t T mT movedim flip split chunk
    unbind cat stack tril diag diag_embed"""
)


@dataclass(frozen=True, eq=False)
class Source:
    """A parameter, as its statement returned it."""

    name: str
    leaf: Tensor  # unconstrained
    value: Tensor
    constraint: constraints.Constraint


class Recorder(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.sources: dict[Node, Source] = {}
        # Each entry keeps its tensor alive, so that the identity is not reused.
        self._known: dict[int, tuple[Tensor, int, Node]] = {}

    def add(self, source: Source) -> None:
        if id(value := source.value) not in self._known:
            node = Node(tuple(value.shape), value.dtype, frozenset([source.name]), source.name)
            self.sources[node] = source
            self._known[id(value)] = value, value._version, node

    def node(self, value: Any) -> Node | None:
        """None if the value is not made of parameters alone, or was since edited in place."""
        entry = self._known.get(id(value))
        return entry[2] if entry and entry[1] == value._version else None

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if Symbolic in types:
            return result
        if func is torch.broadcast_tensors:
            for operand, each in zip(args, result, strict=True):
                self._reshaped(operand, each)
        elif func in _KEEPING_ORDER and args:
            self._reshaped(args[0], result)
        elif func in _FOLLOWED:
            self._called(func, tuple(args), kwargs or {}, result)
        return result

    def _is_new(self, result: Any) -> bool:
        return isinstance(result, Tensor) and result.requires_grad and id(result) not in self._known

    def _reshaped(self, operand: Any, result: Any) -> None:
        if (parent := self.node(operand)) and self._is_new(result):
            func = Tensor.reshape if result.numel() == parent.numel else Tensor.expand
            node = call_node(func, (parent, tuple(result.shape)), {}, result)
            self._known[id(result)] = result, result._version, node

    def _called(
        self, func: Function, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any
    ) -> None:
        if not any(id(leaf) in self._known for leaf in leaves(args)):
            return
        args, kwargs = map_nested(lambda leaf: self.node(leaf) or leaf, (args, kwargs))
        if any(isinstance(leaf, Tensor) and leaf.requires_grad for leaf in leaves((args, kwargs))):
            return
        several = isinstance(result, (tuple, list))
        for output, each in enumerate(result) if several else [(None, result)]:
            if self._is_new(each):
                node = call_node(func, args, kwargs, each, output=output)
                self._known[id(each)] = each, each._version, node
