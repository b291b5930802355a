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

# These keep the elements and their order, or only repeat them. Each becomes a reshape or an expand.
_KEEPING_ORDER = functions(
    """reshape view flatten unflatten ravel squeeze unsqueeze view_as reshape_as clone contiguous
    to type type_as float double cpu cuda expand expand_as broadcast_to"""
)
# These are recorded as they are. The result of any other function has no node.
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
    """While it is active, gives a node to each tensor that is computed from parameters alone.

    ``sources`` has the parameter behind each leaf of that graph.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sources: dict[Node, Source] = {}
        # By identity, each tensor with its version and its node. The entry keeps the tensor alive,
        # so that the identity is not reused.
        self._known: dict[int, tuple[Tensor, int, Node]] = {}

    def add(self, source: Source) -> None:
        """Make a parameter's value a leaf of the graph, unless it already has a node."""
        value = source.value
        if id(value) not in self._known:
            node = Node(tuple(value.shape), value.dtype, frozenset([source.name]), source.name)
            self.sources[node] = source
            self._known[id(value)] = value, value._version, node

    def node(self, value: Any) -> Node | None:
        """Return the value's node, or None if it was not recorded or was since edited in place."""
        entry = self._known.get(id(value))
        return entry[2] if entry and entry[1] == value._version else None

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if Symbolic in types:
            return result
        if func is torch.broadcast_tensors:
            for operand, broadcast in zip(args, result, strict=True):
                self._reshaped(operand, broadcast)
        elif func in _KEEPING_ORDER and args:
            self._reshaped(args[0], result)
        elif func in _FOLLOWED:
            self._called(func, tuple(args), kwargs or {}, result)
        return result

    def _is_new(self, result: Any) -> bool:
        """Return whether the result is a differentiable tensor that has not been recorded."""
        return isinstance(result, Tensor) and result.requires_grad and id(result) not in self._known

    def _reshaped(self, operand: Any, result: Any) -> None:
        """Record the result as a reshape or an expansion of the operand, if that has a node."""
        parent = self.node(operand)
        if parent and self._is_new(result):
            func = Tensor.reshape if result.numel() == parent.numel else Tensor.expand
            node = call_node(func, (parent, tuple(result.shape)), {}, result)
            self._known[id(result)] = result, result._version, node

    def _called(
        self, func: Function, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any
    ) -> None:
        """Record a call that reads a recorded tensor, if its other arguments are all constants."""
        if not any(id(leaf) in self._known for leaf in leaves(args)):
            return
        args, kwargs = map_nested(lambda leaf: self.node(leaf) or leaf, (args, kwargs))
        if any(isinstance(leaf, Tensor) and leaf.requires_grad for leaf in leaves((args, kwargs))):
            return
        has_several = isinstance(result, (tuple, list))
        outputs = enumerate(result) if has_several else [(None, result)]
        for output, tensor in outputs:
            if self._is_new(tensor):
                node = call_node(func, args, kwargs, tensor, output=output)
                self._known[id(tensor)] = tensor, tensor._version, node
