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

_SOFTMAX = functions("softmax")
_LOG_SOFTMAX = functions("log_softmax")


def _is_last(node: Node, axis: object) -> bool:
    return axis in (-1, len(node.shape) - 1)


def _along_last(node: Node, funcs: frozenset[object]) -> bool:
    """Whether the node applies one of ``funcs`` along the last axis, without a change of type."""
    axis = node.args[1] if len(node.args) > 1 else node.kwargs.get("dim")
    return node.func in funcs and _is_last(node, axis) and node.dtype == node.parents[0].dtype


def _row_index(node: Node) -> tuple[Tensor, ...] | None:
    """Return the constant indices with which the node takes whole rows of its parent, or None."""
    if node.func is not Tensor.__getitem__ or not isinstance(node.args[0], Node):
        return None
    index = node.args[1] if isinstance(node.args[1], tuple) else (node.args[1],)
    rank = len(node.args[0].shape)
    if len(index) == rank and isinstance(index[-1], slice) and index[-1] == slice(None):
        index = index[:-1]
    are_integers = all(
        isinstance(entry, Tensor) and entry.dtype in (torch.int32, torch.int64) for entry in index
    )
    return index if are_integers and len(index) < rank else None


def _rows_of(table: Node, index: tuple[Tensor, ...], shape: tuple[int, ...]) -> Node:
    """Return the node for ``table[index]``, which has the given shape."""
    return call_node(Tensor.__getitem__, (table, index), {}, Spec(shape, table.dtype))


def _normalized(node: Node, op: Op, total: Op) -> Node | None:
    """Return ``x`` if the node is ``op(x, total(x))`` along the last axis, and otherwise None."""
    if node.meaning.op is not op:
        return None
    if not all(isinstance(operand, Node) for operand in node.meaning.operands):
        return None
    raw, norm = node.meaning.operands
    if norm.meaning.op is not total or norm.meaning.operands[0] is not raw:
        return None
    if total is Op.LOGSUMEXP:
        axis = norm.meaning.detail
    else:
        summed_axes, _ = norm.meaning.detail
        axis = summed_axes[0] if summed_axes else 0
    if _is_last(raw, axis) and norm.shape == (*raw.shape[:-1], 1):
        return raw
    return None


def _logits(node: Node, logged: bool) -> Node | None:
    """Return ``a`` if the node is softmax(a) along the last axis, and otherwise None.

    With ``logged``, the node must be log softmax(a) instead. Expansions and selections of rows that
    follow the softmax are applied to ``a``, and a second normalization is ignored.
    """
    if node.meaning.op is Op.EXPAND and node.parents[0].shape[-1:] == node.shape[-1:]:
        inner = _logits(node.parents[0], logged)
        return inner and call_node(Tensor.expand, (inner, node.shape), {}, node)
    index = _row_index(node)
    if index:
        inner = _logits(node.parents[0], logged)
        return inner and _rows_of(inner, index, node.shape)
    if node.func and _along_last(node, _LOG_SOFTMAX if logged else _SOFTMAX):
        return node.parents[0]
    if not logged:
        raw = _normalized(node, Op.DIV, Op.SUM)
        return raw and _logits(raw, logged=False)
    raw = _normalized(node, Op.SUB, Op.LOGSUMEXP)
    if raw:
        return _logits(raw, logged=True) or raw
    if node.meaning.op is not Op.LOG:
        return None
    probabilities = node.parents[0]
    # Torch's clamp of probabilities only guards against rounding.
    if probabilities.func is Tensor.clamp and probabilities.is_smooth:
        probabilities = probabilities.parents[0]
    return _logits(probabilities, logged=False)


def _normalizer(logits: Node) -> Node:
    """Return the node for the logsumexp of ``(*batch, K)`` logits, of shape ``(*batch,)``.

    It is taken before any expansion or selection of rows, so that no row is reduced twice.
    """
    like = Spec(logits.shape[:-1], logits.dtype)
    if logits.meaning.op is Op.EXPAND and logits.parents[0].shape[-1:] == logits.shape[-1:]:
        return call_node(Tensor.expand, (_normalizer(logits.parents[0]), like.shape), {}, like)
    index = _row_index(logits)
    if index:
        return _rows_of(_normalizer(logits.parents[0]), index, like.shape)
    return call_node(torch.logsumexp, (logits, -1), {}, like)


def with_normalizer_outside(node: Node) -> Node:
    """Rewrite ``pick(log_softmax(a), z)`` as ``pick(a, z) - logsumexp(a)``.

    Any other node is returned unchanged, and so is one in which ``a`` and ``z`` share a latent.
    """
    if node.func is not pick or not all(isinstance(argument, Node) for argument in node.args):
        return node
    table, state = node.args
    logits = _logits(table, logged=True)
    if not logits or not logits.latents.isdisjoint(state.latents):
        return node
    chosen = call_node(pick, (logits, state), {}, node)
    return call_node(torch.sub, (chosen, _normalizer(logits)), {}, node, label=EXACT)
