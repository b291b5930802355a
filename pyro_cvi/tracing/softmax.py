"""Take the normalizer of a softmax out of the choice that a discrete latent makes.

log softmax(a[rows])[z] is a[rows, z] - logsumexp(a)[rows]. The first part is conjugate, and the
second is then computed once for each row of ``a``, and not for each token and each state.
"""

import torch
from torch import Tensor

from pyro_cvi.tracing.graph import Node, Spec, call_node
from pyro_cvi.tracing.links import EXACT
from pyro_cvi.tracing.operations import Op, functions
from pyro_cvi.tracing.primitives import pick

_SOFTMAX, _LOG_SOFTMAX = functions("softmax"), functions("log_softmax")


def _is_last(node: Node, axis: object) -> bool:
    return axis in (-1, len(node.shape) - 1)


def _along_last(node: Node, funcs: frozenset[object]) -> bool:
    axis = node.args[1] if len(node.args) > 1 else node.kwargs.get("dim")
    return node.func in funcs and _is_last(node, axis) and node.dtype == node.parents[0].dtype


def _row_index(node: Node) -> tuple[Tensor, ...] | None:
    """The constant indices with which the node takes whole rows of its parent, if it does."""
    if node.func is not Tensor.__getitem__ or not isinstance(node.args[0], Node):
        return None
    index = node.args[1] if isinstance(node.args[1], tuple) else (node.args[1],)
    if len(index) == len(node.args[0].shape) and isinstance(index[-1], slice):
        index = index[:-1] if index[-1] == slice(None) else index
    integers = all(isinstance(x, Tensor) and x.dtype in (torch.int32, torch.int64) for x in index)
    return index if integers and len(index) < len(node.args[0].shape) else None


def _rows_of(table: Node, index: tuple[Tensor, ...], shape: tuple[int, ...]) -> Node:
    return call_node(Tensor.__getitem__, (table, index), {}, Spec(shape, table.dtype))


def _normalized(node: Node, op: Op, total: Op) -> Node | None:
    """``x``, if the node is ``op(x, total(x))`` along the last axis."""
    if node.meaning.op is not op or not all(isinstance(x, Node) for x in node.meaning.operands):
        return None
    raw, norm = node.meaning.operands
    if norm.meaning.op is not total or norm.meaning.operands[0] is not raw:
        return None
    axis = norm.meaning.detail if total is Op.LOGSUMEXP else next(iter(norm.meaning.detail[0]), 0)
    return raw if _is_last(raw, axis) and norm.shape == (*raw.shape[:-1], 1) else None


def _logits(node: Node, logged: bool) -> Node | None:
    """``a``, if the node is softmax(a), or is its logarithm and ``logged``."""
    if node.meaning.op is Op.EXPAND and node.parents[0].shape[-1:] == node.shape[-1:]:
        inner = _logits(node.parents[0], logged)
        return inner and call_node(Tensor.expand, (inner, node.shape), {}, node)
    if index := _row_index(node):
        inner = _logits(node.parents[0], logged)
        return inner and _rows_of(inner, index, node.shape)
    if node.func and _along_last(node, _LOG_SOFTMAX if logged else _SOFTMAX):
        return node.parents[0]
    if not logged:
        return (raw := _normalized(node, Op.DIV, Op.SUM)) and _logits(raw, False)
    if raw := _normalized(node, Op.SUB, Op.LOGSUMEXP):
        return _logits(raw, True) or raw
    if node.meaning.op is not Op.LOG:
        return None
    # Torch's clamp of probabilities only guards against rounding.
    inner = node.parents[0]
    return _logits(
        inner.parents[0] if inner.func is Tensor.clamp and inner.is_smooth else inner, False
    )


def _normalizer(logits: Node) -> Node:
    like = Spec(logits.shape[:-1], logits.dtype)
    if logits.meaning.op is Op.EXPAND and logits.parents[0].shape[-1:] == logits.shape[-1:]:
        return call_node(Tensor.expand, (_normalizer(logits.parents[0]), like.shape), {}, like)
    if index := _row_index(logits):
        return _rows_of(_normalizer(logits.parents[0]), index, like.shape)
    return call_node(torch.logsumexp, (logits, -1), {}, like)


def with_normalizer_outside(node: Node) -> Node:
    if node.func is not pick or not all(isinstance(x, Node) for x in node.args):
        return node
    table, state = node.args
    if not (logits := _logits(table, True)) or not logits.latents.isdisjoint(state.latents):
        return node
    chosen = call_node(pick, (logits, state), {}, node)
    return call_node(torch.sub, (chosen, _normalizer(logits)), {}, node, label=EXACT)
