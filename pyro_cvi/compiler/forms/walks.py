"""Hold the increments under a long ``cumsum`` as the walk that they add up to.

In the increments every step of the walk reads all before it, and the precision is dense. In the
walk's own values it is banded.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.compiler.forms.affine import Affine, Form, Part
from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.factors.gaussian.bases import RunningSums
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import Op
from pyro_cvi.utils.numerics import Workspace, compact, shrunk, with_rank

# The shortest cumsum that is held as a walk. Below it, a dense precision is cheap enough.
_SHORTEST = 24
# How many times over a latent may be summed. Each level doubles the slots of the increments.
_MAX_LEVELS = 4
_MARK = "\0"  # between a latent's name and how many times it has been summed


def _level(part: Part) -> tuple[str, int]:
    """Return the name of the part's latent, and how many times it has been summed."""
    name, _, level = part.latent.partition(_MARK)
    return name, int(level or 0)


def _is_long_sum(node: Node) -> bool:
    """Return whether the node is a ``cumsum`` that is long enough to be held as a walk."""
    if node.meaning.op is not Op.CUMSUM or not node.shape:
        return False
    return node.shape[node.meaning.detail] >= _SHORTEST


class Walks(Forms):
    """Forms in which the running sums of a latent count as a latent of their own.

    Only the ``allowed`` latents may be summed. ``levels`` holds, for each time that a latent is
    summed, the ``previous`` and ``weights`` rows of its ``RunningSums``. ``sums`` lists the nodes
    that have become walks.
    """

    def __init__(self, space: Workspace, allowed: Collection[str]) -> None:
        super().__init__(space)
        self.allowed = allowed
        self.levels: dict[str, list[tuple[Tensor, Tensor]]] = {}
        self.sums: list[Node] = []

    def _derive(self, node: Node) -> Form | None:
        """Give a long ``cumsum`` its form in running sums, and any other node its usual form."""
        if not _is_long_sum(node):
            return super()._derive(node)
        operand = self.affine(node.meaning.operands[0])
        if operand is None or not operand.latents <= {*self.allowed, *self._marked(operand)}:
            return None
        axis = node.meaning.detail % len(node.shape)
        parts = [self._summed(part, node, axis) for part in operand.parts]
        if not all(parts):
            return None
        self.sums.append(node)
        offset = operand.offset
        if offset.any():
            offset = _along(offset, node, axis).cumsum(axis)
        return Affine(node.shape, offset, tuple(filter(None, parts)))

    @staticmethod
    def _marked(form: Affine) -> Iterable[str]:
        """Return the latents of the form that are already running sums."""
        return (name for name in form.latents if _MARK in name)

    def _summed(self, part: Part, node: Node, axis: int) -> Part | None:
        """Return the running sum of one part along ``axis``, as a read of the latent's next level.

        A part that reads the same coordinates all along the axis stays at its level. Returns None
        if a step has several slots, if a coordinate is an increment more than once, if the latent
        is already summed in another way, or if there are too many levels.
        """
        index = shrunk(with_rank(part.index, len(node.shape) + 1), [axis])
        if index.shape[axis] == 1:  # a drift or a start
            coef = _along(part.coef, node, axis, 1).cumsum(axis)
            return part.holding(coef, index)
        if part.slots > 1:
            return None
        coef, index = (
            tensor.squeeze(-1).movedim(axis, -1)
            for tensor in torch.broadcast_tensors(_along(part.coef, node, axis, 1), index)
        )
        read = compact(coef).ne(0).expand(coef.shape)
        # The last element read so far, at each place along the walk.
        latest = torch.where(read, self.space.arange(coef.shape[-1]), -1).cummax(-1).values
        latest = torch.where(latest < 0, -1, index.gather(-1, latest.clamp(min=0)))
        earlier, elements = functional.pad(latest, (1, -1), value=-1)[read], index[read]
        if (torch.bincount(elements) > 1).any():
            return None
        previous = elements.new_full((part.size,), -1).index_put((elements,), earlier)
        weights = self.space.ones(part.size).index_put((elements,), coef[read])
        name, level = _level(part)
        levels = self.levels.setdefault(name, [])
        if level == len(levels) < _MAX_LEVELS:
            levels.append((previous, weights))
        elif level == _MAX_LEVELS or not all(map(torch.equal, levels[level], (previous, weights))):
            return None
        latest = latest.movedim(-1, axis).unsqueeze(-1)
        coef = self.space.ones(1) if (latest >= 0).all() else self.space.real(latest >= 0)
        return Part(f"{name}{_MARK}{level + 1}", part.size, coef, latest.clamp(min=0))


def _along(tensor: Tensor, node: Node, axis: int, extra: int = 0) -> Tensor:
    """Broadcast to the full length of one of the node's axes."""
    tensor = with_rank(tensor, len(node.shape) + extra)
    return tensor.expand(*tensor.shape[:axis], node.shape[axis], *tensor.shape[axis + 1 :])


def find_walks(
    densities: Iterable[Node], sources: Collection[Node], space: Workspace
) -> tuple[dict[str, RunningSums], dict[Node, Affine]]:
    """Find the latents among ``sources`` that the densities sum, and change their basis.

    Returns the basis of each such latent by name, and the forms in those bases of the latents'
    source nodes and of the long sums.
    """
    walks = Walks(space, {source.label for source in sources})
    for node in filter(_is_long_sum, ancestors(densities)):
        walks.extend(node)
    bases = {
        name: RunningSums(*map(torch.stack, zip(*levels, strict=True)))
        for name, levels in walks.levels.items()
    }

    def in_basis(part: Part) -> Part:
        """Rewrite a part that reads any level of a latent to read its last, which is the basis."""
        name, level = _level(part)
        if name not in bases or level == len(bases[name].previous):
            return replace(part, latent=name)
        tables = bases[name].slots(level)
        if not level and part.unit and part.index.numel() == part.size:  # the latent itself
            coef, index = (table.reshape(*part.index.shape[:-1], -1) for table in tables)
            return Part(name, part.size, coef, index)
        coef, index = (table[part.index] for table in tables)
        if not part.unit:
            coef = part.coef.unsqueeze(-1) * coef
        return Part(name, part.size, coef.flatten(-2), index.flatten(-2))

    nodes = (*walks.sums, *(source for source in sources if source.label in bases))
    forms = ((node, walks.affine(node)) for node in nodes)
    return bases, {
        node: replace(form, parts=tuple(map(in_basis, form.parts))) for node, form in forms if form
    }
