"""Find a result's shape without computing it.

With a topic per token, ``phi[z]`` has a row of the vocabulary's length for every token. The
analysis never needs those values, so large selections by a discrete latent, and all that follows
from them, are run on the meta device and computed only if the model reads them.
"""

import math
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.tracing.behaviour import Behaviour, observe
from pyro_cvi.tracing.graph import Node, ancestors, leaves, map_nested
from pyro_cvi.tracing.operations import INDEXING, Function, is_listed
from pyro_cvi.utils.numerics import compact

_LARGE_SELECTION = 2**17
_LARGE_OPERAND = 2**21
# A check of the plan may lay out this many elements, or this multiple of the largest data.
_MOST_LAID_OUT, _MOST_OVER_DATA = 2**20, 4

# Meta kernels are written in Python and slow, and every step asks for the same shapes.
_results: dict[Hashable, Any] = {}
_MAX_REMEMBERED = 1024


def may_be_large(func: Function, args: Sequence[Any], inputs: Sequence[Tensor]) -> bool:
    """A cheap test, so that small models never pay for the meta device."""
    if any(tensor.numel() > _LARGE_OPERAND for tensor in inputs):
        return True
    indices = [tensor.numel() for tensor in inputs if not tensor.is_floating_point()]
    if func not in INDEXING or not indices:
        return False
    table = args[0]
    return max(indices) * table.numel() > _LARGE_SELECTION * min(table.shape, default=1)


def _on_meta(func: Function, args: Any, kwargs: Any) -> tuple[Any, Behaviour]:
    def to_meta(leaf: Any) -> Any:
        return (
            torch.empty(leaf.shape, dtype=leaf.dtype, device="meta")
            if isinstance(leaf, Tensor)
            else leaf
        )

    def describe(leaf: Any) -> Any:
        return (leaf.shape, leaf.dtype) if isinstance(leaf, Tensor) else leaf

    key = func, torch.get_default_dtype(), repr(map_nested(describe, (args, kwargs)))
    if key not in _results:
        if len(_results) == _MAX_REMEMBERED:
            _results.clear()
        args, kwargs = map_nested(to_meta, (args, kwargs))
        tensors = [leaf for leaf in leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        try:
            result, behaviour = observe(lambda: func(*args, **kwargs), tensors)
        except (RuntimeError, TypeError):
            result, behaviour = None, Behaviour()
        if behaviour.random_state or behaviour.reads_layout:
            result = None
        _results[key] = result, Behaviour() if is_listed(func) else behaviour
    return _results[key]


def stand_ins(
    func: Function, args: Any, kwargs: Any, device: torch.device
) -> tuple[Any, Behaviour]:
    """Tensors of the results' shapes that take no memory, and how the function behaves.

    There are no such tensors if the values decide the shapes.
    """

    def stand_in(result: Tensor) -> Tensor:
        return torch.zeros((), dtype=result.dtype, device=device).expand(result.shape)

    result, behaviour = _on_meta(func, args, kwargs)
    if isinstance(result, Tensor):
        return stand_in(result), behaviour
    if isinstance(result, (tuple, list)) and all(isinstance(each, Tensor) for each in result):
        return type(result)([stand_in(each) for each in result]), behaviour
    return None, behaviour


def is_large(result: Any) -> bool:
    tensors = [result] if isinstance(result, Tensor) else leaves(list(result))
    return sum(math.prod(tensor.shape) for tensor in tensors) > _LARGE_SELECTION


def costly_selections(roots: Iterable[Node], discrete: Collection[str]) -> set[Node]:
    """The nodes whose values would take a selection by a discrete latent too large to lay out."""
    costly: set[Node] = set()
    nodes = ancestors(roots) if discrete else []
    data = (x for node in nodes for x in leaves(node.args) if isinstance(x, Tensor))
    most = max([_MOST_LAID_OUT, *(_MOST_OVER_DATA * compact(x).numel() for x in data)])
    for node in nodes:
        is_large_selection = node.numel > most and not node.latents.isdisjoint(discrete)
        if is_large_selection or not costly.isdisjoint(node.parents):
            costly.add(node)
    return costly
