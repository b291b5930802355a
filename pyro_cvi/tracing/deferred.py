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

# A result with more elements than this is deferred. Smaller ones are cheap to compute at once.
_LARGE_SELECTION = 2**17
# A call on a traced tensor with more elements than this may be deferred even if it selects nothing.
_LARGE_OPERAND = 2**21
# A check of the plan may lay out a selection of this many elements, whatever the size of the data.
_MOST_LAID_OUT = 2**20
# It may also lay out this multiple of the largest data tensor, which is in memory anyway.
_MOST_OVER_DATA = 4

# Meta kernels are written in Python and slow, and every step asks for the same shapes.
_results: dict[Hashable, Any] = {}
_MAX_REMEMBERED = 1024  # the cache is emptied at this size, so changing shapes cannot fill memory


def may_be_large(func: Function, args: Sequence[Any], inputs: Sequence[Tensor]) -> bool:
    """Whether the result of a call on the traced tensors ``inputs`` may be large enough to defer.

    This is a cheap estimate, so that small models never pay for the meta device.
    """
    if any(tensor.numel() > _LARGE_OPERAND for tensor in inputs):
        return True
    index_sizes = [tensor.numel() for tensor in inputs if not tensor.is_floating_point()]
    if func not in INDEXING or not index_sizes:
        return False
    table = args[0]
    # An index selects the most elements if it runs along the table's shortest axis.
    return max(index_sizes) * table.numel() > _LARGE_SELECTION * min(table.shape, default=1)


def _on_meta(func: Function, args: Any, kwargs: Any) -> tuple[Any, Behaviour]:
    """Run a call on the meta device, and return its result and its behaviour, both cached.

    The result is None if the call fails there, draws random numbers or reads the memory layout.
    """

    def to_meta(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return torch.empty(leaf.shape, dtype=leaf.dtype, device="meta")
        return leaf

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
            result = None
            behaviour = Behaviour()
        if behaviour.random_state or behaviour.reads_layout:
            result = None
        if is_listed(func):
            behaviour = Behaviour()
        _results[key] = result, behaviour
    return _results[key]


def stand_ins(
    func: Function, args: Any, kwargs: Any, device: torch.device
) -> tuple[Any, Behaviour]:
    """Return tensors of the results' shapes that take no memory, and how the function behaves.

    None takes the place of the tensors if the call cannot be deferred, as when the values decide
    the shapes.
    """

    def stand_in(result: Tensor) -> Tensor:
        return torch.zeros((), dtype=result.dtype, device=device).expand(result.shape)

    result, behaviour = _on_meta(func, args, kwargs)
    if isinstance(result, Tensor):
        return stand_in(result), behaviour
    if isinstance(result, (tuple, list)) and all(isinstance(part, Tensor) for part in result):
        return type(result)([stand_in(part) for part in result]), behaviour
    return None, behaviour


def is_large(result: Any) -> bool:
    """Whether a tensor, or a sequence of tensors, has enough elements in all to be deferred."""
    tensors = [result] if isinstance(result, Tensor) else leaves(list(result))
    return sum(math.prod(tensor.shape) for tensor in tensors) > _LARGE_SELECTION


def costly_selections(roots: Iterable[Node], discrete: Collection[str]) -> set[Node]:
    """Return the ancestors of ``roots`` that are too costly to evaluate in a check.

    These are the very large nodes that depend on a latent named in ``discrete``, and all that is
    computed from them.
    """
    if not discrete:
        return set()
    costly: set[Node] = set()
    nodes = ancestors(roots)
    data = (leaf for node in nodes for leaf in leaves(node.args) if isinstance(leaf, Tensor))
    limit = max([_MOST_LAID_OUT, *(_MOST_OVER_DATA * compact(tensor).numel() for tensor in data)])
    for node in nodes:
        is_large_selection = node.numel > limit and not node.latents.isdisjoint(discrete)
        if is_large_selection or not costly.isdisjoint(node.parents):
            costly.add(node)
    return costly
