"""The sampled terms of a plan that has large products, at a batch of draws."""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.cuts import cut_term
from pyro_cvi.compiler.planning.costs import WITH_GRADIENT
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.messages.opaque import OpaqueTerms, graph_inputs, graph_program
from pyro_cvi.messages.products.term import ProductTerm
from pyro_cvi.tracing.graph import Node, replay
from pyro_cvi.tracing.graph_work import arithmetic_in
from pyro_cvi.tracing.operations import Op
from pyro_cvi.utils import work


class ProductTerms(OpaqueTerms):
    """Takes one draw at a time, so that memory does not grow with their number.

    The products are evaluated from their cuts. Any other term is simply replayed with the sides.
    """

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.products: dict[BlockPiece, ProductTerm] = {}
        for piece, root in self.roots.items():
            cut = cut_term(root)
            has_inner_product = any(len(operands) == 2 for operands in cut.predictors.values())
            if has_inner_product or piece.site in plan.products:
                self.products[piece] = ProductTerm(cut, piece.weight[0], self.space)
        sides = [side for term in self.products.values() for side in term.sides]
        others = [root for piece, root in self.roots.items() if piece not in self.products]
        self.side_program = graph_program(self.trace, sides)
        self._program = graph_program(self.trace, sides + others)
        self.side_work = _work_of(self.side_program)
        self._work = _work_of(self._program) + sum(term.work for term in self.products.values())

    @property
    def work_per_draw(self) -> float:
        return WITH_GRADIENT * self._work

    def sides(self, point: Mapping[str, Tensor]) -> dict[Node, Tensor]:
        """Return the value of every side, given one unconstrained value of each latent."""
        return replay(self.side_program, graph_inputs(self.trace, point))

    def summands_at(self, point: Mapping[str, Tensor]) -> list[Tensor]:
        """Return the total of each part of the products' outermost sums, without the constants."""
        work.add(self.work_per_draw)
        sides = self.sides(point)
        totals: list[Tensor] = []
        for term in self.products.values():
            signs, nodes = zip(*_signed_summands(term.cut.top, 1), strict=True)
            totals += map(torch.mul, term.totals(sides, nodes), signs)
        return totals

    def _totals(self, point: Mapping[str, Tensor]) -> Iterator[Tensor]:
        """Yield the weighted total of each piece at one unconstrained value of each latent."""
        work.add(self.work_per_draw if torch.is_grad_enabled() else self._work)
        values = replay(self._program, graph_inputs(self.trace, point))
        for piece, root in self.roots.items():
            if piece in self.products:
                yield self.products[piece].total(values)
            else:
                yield piece.weight[0] * values[root].sum(dtype=self.space.dtype)

    def replay_batch(self, draws: Mapping[str, Tensor]) -> list[Tensor]:
        each = zip(*(draw.contiguous() for draw in draws.values()), strict=True)
        totals = [x for values in each for x in self._totals(dict(zip(draws, values, strict=True)))]
        return list(torch.stack(totals).reshape(-1, len(self.roots), 1).unbind(1))


def _signed_summands(node: Node, sign: int) -> Iterator[tuple[int, Node]]:
    """Yield the nodes of one shape that are added or subtracted to give this one."""
    op, operands, _ = node.meaning
    if op not in (Op.ADD, Op.SUB) or any(parent.shape != node.shape for parent in node.parents):
        yield sign, node
        return
    for own, operand in zip((1, 1 if op is Op.ADD else -1), operands, strict=True):
        if isinstance(operand, Node):
            yield from _signed_summands(operand, sign * own)


def _work_of(program: Sequence[Node]) -> float:
    return len(program) + arithmetic_in(program)
