"""Whether q keeps to the supports and the arguments' ranges that its latents move."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pyro_cvi.messages.draws import fixed_draws
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.messages.opaque import graph_inputs, graph_program
from pyro_cvi.tracing.bounds import Bound
from pyro_cvi.tracing.graph import BatchMap, Node, replay
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils.numerics import row_chunks

_LEAST_DRAWS, _MOST_DRAWS = 32, 1024
_ELEMENTS_OVER_ALL_DRAWS = 2**24


def _is_broken(bound: Bound, values: Mapping[Node, Tensor]) -> Tensor:
    lower, upper = (values[x] if isinstance(x, Node) else x for x in (bound.lower, bound.upper))
    excess = lower - upper
    assert isinstance(excess, Tensor)  # since one side is a node
    # Probabilities that add up to one may exceed it by rounding.
    eps = torch.finfo(excess.dtype).eps if excess.is_floating_point() else 0.0
    broken = excess > 16 * eps * (upper.abs() if isinstance(upper, Tensor) else abs(upper))
    return (broken if bound.mask is None else broken & bound.mask).any()


def _program(trace: Trace, bounds: Sequence[Bound]) -> list[Node]:
    return graph_program(trace, (node for bound in bounds for node in bound.nodes))


@torch.no_grad()
def _shares_outside(estimate: ElboEstimate, count: int, width: float) -> list[float]:
    """For each of the plan's bounds, the share of ``count`` draws that break it."""
    trace, bounds = estimate.plan.trace, estimate.plan.bounds
    program, batch_map = _program(trace, bounds), BatchMap()
    inputs = graph_inputs(trace, fixed_draws(estimate, count, width))

    def at_one_draw(*draw: Tensor) -> list[Tensor]:
        values = replay(program, dict(zip(inputs, draw, strict=True)))
        return [_is_broken(bound, values) for bound in bounds]

    chunks = [
        torch.stack(batch_map(at_one_draw, *(draws[rows] for draws in inputs.values())))
        for rows in row_chunks(count, sum(node.numel for node in program))
    ]
    return [broken / count for broken in torch.cat(chunks, -1).sum(-1).tolist()]


def is_centre_inside(estimate: ElboEstimate) -> bool:
    """Whether every bound holds at the centre of q, on all ranks."""
    is_inside = not estimate.plan.bounds or not any(_shares_outside(estimate, 1, 0.0))
    return estimate.plan.ranks.all(is_inside)


def most_broken(estimate: ElboEstimate, width: float = 1.0) -> tuple[Bound, float] | None:
    """The bound that draws of q break most often, and how often; None if none does.

    The draws are spread ``width`` times as widely as q.
    """
    trace, bounds = estimate.plan.trace, estimate.plan.bounds
    if not bounds:
        return None
    cost = sum(node.numel for node in _program(trace, bounds))
    cost += sum(block.noise_size for block in estimate.plan.blocks)
    count = min(_MOST_DRAWS, max(_LEAST_DRAWS, _ELEMENTS_OVER_ALL_DRAWS // cost))
    shares = _shares_outside(estimate, count, width)
    worst = max(range(len(bounds)), key=shares.__getitem__)
    return (bounds[worst], shares[worst]) if shares[worst] else None
