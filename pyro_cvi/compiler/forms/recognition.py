"""Recognize the nodes that are scaled, squared or linear in their operands."""

from typing import Any

from pyro_cvi.compiler.forms.affine import Affine, Monomial
from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import REARRANGING, Op


def squared_operand(node: Node) -> Any:
    """Return x if the node is ``x ** 2`` or ``x * x``, and None otherwise."""
    op, operands, _ = node.meaning
    if op is Op.POW and isinstance(operands[1], (int, float)) and operands[1] == 2:
        return operands[0]
    if op is Op.MUL and operands[0] is operands[1]:
        return operands[0]
    return None


def scaling_pairs(node: Node) -> list[tuple[Any, ...]]:
    """Return the ways to read a product or a quotient as a pair (operand, what scales it)."""
    op, operands, _ = node.meaning
    if op is Op.MUL:
        return [operands, operands[::-1]]
    if op is Op.DIV:
        return [operands]
    return []


class Recognizer:
    """Matches nodes against the patterns by which a log-density is split."""

    def __init__(self, forms: Forms) -> None:
        self.forms = forms
        self.space = forms.space

    def scale(self, operand: Any) -> Monomial | None:
        """Return the operand's monomial form, if it has one that reads no simplex latent.

        E[exp(exponent)] has no closed form for a probability.
        """
        monomial = self.forms.monomial(operand)
        if monomial and monomial.latents.isdisjoint(self.forms.statistics.simplices):
            return monomial
        return None

    def scaled_operand(self, node: Node) -> tuple[Node, Monomial] | None:
        """Return ``(x, m)`` if the node is ``x * m`` for a monomial m that is independent of x."""
        op = node.meaning.op
        for operand, other in scaling_pairs(node):
            if not isinstance(operand, Node):
                continue
            independent = not isinstance(other, Node) or other.latents.isdisjoint(operand.latents)
            if independent and (scale := self.scale(other)):
                return operand, scale if op is Op.MUL else scale.power(self.space.real(-1))
        return None

    def square(self, node: Node) -> tuple[Affine, Monomial | None] | None:
        """Return ``(a, m)`` if the node is a² m for an affine a. If it is just a², m is None."""
        operand = squared_operand(node)
        if operand is None:
            return None
        base = self.forms.affine(operand)
        if base:
            return base, None
        scaled = self.scaled_operand(operand)
        if scaled and (base := self.forms.affine(scaled[0])):
            return base, scaled[1].power(self.space.real(2))
        return None

    def summands(self, node: Node) -> list[Node] | None:
        """Return the operands in which the node is linear, or None if it is not linear.

        A product with an independent monomial counts as linear in its other operand.
        """
        op, operands, _ = node.meaning
        if not node.dtype.is_floating_point:
            return None
        scaled = self.scaled_operand(node)
        if scaled:
            return [scaled[0]]
        selects = op is Op.WHERE and not isinstance(operands[0], Node)
        linear = op in (Op.ADD, Op.SUB, Op.COPY, Op.SUM) or op in REARRANGING
        return list(node.parents) if selects or linear else None
