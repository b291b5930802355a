"""Prove, by interval arithmetic, that a bound holds for every value of the latents."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.tracing.bounds import Bound
from pyro_cvi.tracing.deferred import costly_selections
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.operations import INDEXING, REARRANGING, Op, functions
from pyro_cvi.tracing.supports import POSITIVE, SIMPLEX, UNIT
from pyro_cvi.tracing.symbolic import traced
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils.numerics import compact

# The most operations followed below a bound, to limit the recursion. Deeper nodes may be anything.
_MAX_DEPTH = 40


class Interval(NamedTuple):
    """A closed range, perhaps infinite, that holds every element of a tensor."""

    least: float
    greatest: float


_ANY = Interval(-math.inf, math.inf)
_NONNEGATIVE = Interval(0, math.inf)
_UNIT = Interval(0, 1)
_BY_SUPPORT = {POSITIVE: _NONNEGATIVE, UNIT: _UNIT, SIMPLEX: _UNIT}
_BY_FUNCTION = {
    func: interval
    for names, interval in {
        "exp exp2 softplus relu abs __abs__ square sqrt rsqrt hypot norm vector_norm": _NONNEGATIVE,
        "sigmoid expit ndtr softmax gammainc gammaincc": _UNIT,
        "tanh erf sin cos": Interval(-1, 1),
    }.items()
    for func in functions(names)
}
_CLAMPS = functions("clamp clip")


def _product(first: Interval, second: Interval) -> Interval:
    """Return the range of a product of numbers from two intervals, taking 0 · ∞ as 0."""
    corners = [a * b if a and b else 0.0 for a in first for b in second]
    return Interval(min(corners), max(corners))


def _signs(interval: Interval) -> Interval:
    """Return the range of any sum of numbers from the interval, which keeps only their sign."""
    return _product(interval, _NONNEGATIVE)


def _hull(intervals: list[Interval]) -> Interval:
    """Return the smallest interval that contains all the given ones."""
    return Interval(
        min(interval.least for interval in intervals),
        max(interval.greatest for interval in intervals),
    )


def _constant(value: Any) -> Interval:
    """Return the range of a number or a tensor, or the whole line if that cannot be read."""
    if not isinstance(value, Tensor):
        return Interval(float(value), float(value))
    if value.layout != torch.strided or value.is_complex() or not value.numel() or traced(value):
        return _ANY
    least, greatest = torch.stack(compact(value.detach()).aminmax()).tolist()
    return Interval(least, greatest) if least <= greatest else _ANY


class Ranges:
    """Derives and stores an interval for each node, from the supports of the latents.

    ``values`` maps the node of each latent's constrained value to that latent.
    """

    def __init__(self, values: Mapping[Node, Latent]) -> None:
        self.known: dict[Node, Interval] = {}
        for node, latent in values.items():
            if latent.states:
                self.known[node] = Interval(0, latent.states - 1 if latent.is_elementwise else 1)
            elif latent.kind in _BY_SUPPORT:
                self.known[node] = _BY_SUPPORT[latent.kind]

    def proves(self, bound: Bound) -> bool:
        """Return whether no value of the bound's lower side can exceed one of its upper side."""
        return self.of(bound.lower).greatest <= self.of(bound.upper).least

    def of(self, operand: Any, depth: int = 0) -> Interval:
        """Return an interval that holds a node or constant for all values of the latents."""
        if not isinstance(operand, Node):
            return _constant(operand)
        if operand not in self.known:
            self.known[operand] = self._derive(operand, depth + 1) if depth < _MAX_DEPTH else _ANY
        return self.known[operand]

    def _derive(self, node: Node, depth: int) -> Interval:
        """Return a node's interval from those of its operands, or the whole line without a rule."""
        op, operands, _ = node.meaning
        if node.func in _BY_FUNCTION:
            return _BY_FUNCTION[node.func]
        if node.func in INDEXING:
            return self.of(node.args[0], depth)
        if node.func in _CLAMPS and len(node.args) == 1:
            inner = self.of(node.args[0], depth)
            low, high = (node.kwargs.get(key) for key in ("min", "max"))
            floor = Interval(-math.inf, -math.inf) if low is None else self.of(low, depth)
            ceiling = Interval(math.inf, math.inf) if high is None else self.of(high, depth)
            return Interval(*map(min, map(max, inner, floor), ceiling))
        if op is Op.WHERE:
            operands = operands[1:]
        if op in REARRANGING or op in (Op.COPY, Op.WHERE):
            return _hull([self.of(operand, depth) for operand in operands])
        if op in (Op.SUM, Op.CUMSUM):
            return _signs(self.of(operands[0], depth))
        if op is Op.POW:
            is_even = isinstance(operands[1], (int, float)) and operands[1] % 2 == 0
            return _NONNEGATIVE if is_even or self.of(operands[0], depth).least >= 0 else _ANY
        if op in (Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.MATMUL):
            return self._arithmetic(op, operands[0], operands[1], depth)
        return _ANY

    def _arithmetic(self, op: Op, left: Any, right: Any, depth: int) -> Interval:
        """Return the interval of a sum, difference, product, quotient or matrix product."""
        # A node that can be anything decides the matter without a pass over the data beside it.
        if any(isinstance(side, Node) and self.of(side, depth) == _ANY for side in (left, right)):
            return _ANY
        first, second = self.of(left, depth), self.of(right, depth)
        if op is Op.ADD:
            return Interval(first.least + second.least, first.greatest + second.greatest)
        if op is Op.SUB:
            return Interval(first.least - second.greatest, first.greatest - second.least)
        if op is Op.DIV:
            if second.least < 0 or not second.greatest:
                return _ANY
            second = Interval(1 / second.greatest, 1 / second.least if second.least else math.inf)
        return _signs(_product(first, second)) if op is Op.MATMUL else _product(first, second)


def unproven_bounds(trace: Trace) -> list[Bound]:
    """Return the bounds that must be tested on draws, except those too large to evaluate."""
    ranges = Ranges({node: trace.latents[name] for name, node in trace.values.items()})
    bounds = [bound for bound in trace.bounds if not ranges.proves(bound)]
    costly = costly_selections((node for bound in bounds for node in bound.nodes), trace.discrete)
    return [bound for bound in bounds if costly.isdisjoint(bound.nodes)]
