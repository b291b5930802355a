"""Recognize the nodes that are scaled, squared or linear in their operands."""

from typing import Any

from pyro_cvi.compiler.forms.affine import Affine, Monomial
from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import REARRANGING, Op


def squared_operand(node: Node) -> Any:
    op, operands, _ = node.meaning
    if op is Op.POW:
        return operands[0] if isinstance(operands[1], (int, float)) and operands[1] == 2 else None
    return operands[0] if op is Op.MUL and operands[0] is operands[1] else None


def scaling_pairs(node: Node) -> list[tuple[Any, ...]]:
    """The ways to read a product or a quotient as an operand and what scales it."""
    op, operands, _ = node.meaning
    return {Op.MUL: [operands, operands[::-1]], Op.DIV: [operands]}.get(op, [])


class Recognizer:
    def __init__(self, forms: Forms) -> None:
        self.forms, self.space = forms, forms.space

    def scale(self, operand: Any) -> Monomial | None:
        """The operand as a monomial, unless it is a probability, which has no closed E[exp]."""
        monomial = self.forms.monomial(operand)
        return (
            monomial
            if monomial and monomial.latents.isdisjoint(self.forms.statistics.simplices)
            else None
        )

    def scaled_operand(self, node: Node) -> tuple[Node, Monomial] | None:
        """``(x, m)`` if the node is ``x * m`` for a constant or independent monomial ``m``."""
        op = node.meaning.op
        for operand, other in scaling_pairs(node):
            if not isinstance(operand, Node):
                continue
            independent = not isinstance(other, Node) or other.latents.isdisjoint(operand.latents)
            if independent and (scale := self.scale(other)):
                return operand, scale if op is Op.MUL else scale.power(self.space.real(-1))
        return None

    def square(self, node: Node) -> tuple[Affine, Monomial | None] | None:
        """``(a, m)`` if the node is ``a² m`` for an affine ``a``."""
        if (operand := squared_operand(node)) is None:
            return None
        if base := self.forms.affine(operand):
            return base, None
        scaled = self.scaled_operand(operand)
        if scaled and (base := self.forms.affine(scaled[0])):
            return base, scaled[1].power(self.space.real(2))
        return None

    def summands(self, node: Node) -> list[Node] | None:
        """The operands in which the node is linear, if it is linear in all that have no form."""
        op, operands, _ = node.meaning
        if not node.dtype.is_floating_point:
            return None
        if scaled := self.scaled_operand(node):
            return [scaled[0]]
        selects = op is Op.WHERE and not isinstance(operands[0], Node)
        linear = op in (Op.ADD, Op.SUB, Op.COPY, Op.SUM) or op in REARRANGING
        return list(node.parents) if selects or linear else None
