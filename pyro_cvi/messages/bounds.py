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

# The bounds are tested on as many draws as take about this many elements to evaluate.
_ELEMENTS_OVER_ALL_DRAWS = 2**24
# A costly model still gets enough draws to show a bound that is broken often.
_LEAST_DRAWS = 32
_LEAST_DRAWS_OF_PRODUCTS = 4  # each of which tests very many entries
# A cheap one needs no more than resolve a share of a thousandth.
_MOST_DRAWS = 1024
# A bound may be exceeded by this many roundings, as by probabilities that add up to one.
_ROUNDINGS = 16


def is_broken(bound: Bound, values: Mapping[Node, Tensor]) -> Tensor:
    """Return a boolean scalar that says whether any unmasked element breaks the bound."""
    lower, upper = (
        values[side] if isinstance(side, Node) else side for side in (bound.lower, bound.upper)
    )
    excess = lower - upper
    assert isinstance(excess, Tensor)  # since one side is a node
    eps = torch.finfo(excess.dtype).eps if excess.is_floating_point() else 0.0
    magnitude = upper.abs() if isinstance(upper, Tensor) else abs(upper)
    broken = excess > _ROUNDINGS * eps * magnitude
    if bound.mask is not None:
        broken = broken & bound.mask
    return broken.any()


def _program(trace: Trace, bounds: Sequence[Bound]) -> list[Node]:
    """Return the calls that compute both sides of all the bounds, in order."""
    return graph_program(trace, (node for bound in bounds for node in bound.nodes))


@torch.no_grad()
def _shares_outside(
    estimate: ElboEstimate, bounds: Sequence[Bound], count: int, width: float
) -> list[float]:
    """Return, for each of the bounds, the share of ``count`` draws that break it."""
    trace = estimate.plan.trace
    program = _program(trace, bounds)
    batch_map = BatchMap()
    inputs = graph_inputs(trace, fixed_draws(estimate, count, width))

    def at_one_draw(*draw: Tensor) -> list[Tensor]:
        values = replay(program, dict(zip(inputs, draw, strict=True)))
        return [is_broken(bound, values) for bound in bounds]

    chunks = [
        torch.stack(batch_map(at_one_draw, *(draws[rows] for draws in inputs.values())))
        for rows in row_chunks(count, sum(node.numel for node in program))
    ]
    return [broken / count for broken in torch.cat(chunks, -1).sum(-1).tolist()]


def is_centre_inside(estimate: ElboEstimate) -> bool:
    """Return whether every bound holds at the centre of q, on all ranks.

    A bound on the entries of a large product would cost a pass over them in each step. It is left
    to the tests on draws.
    """
    plan, bounds = estimate.plan, estimate.plan.bounds
    if plan.has_products:
        largest = max(latent.size for latent in plan.trace.latents.values())
        bounds = [bound for bound in bounds if all(node.numel <= largest for node in bound.nodes)]
    is_inside = not bounds or not any(_shares_outside(estimate, bounds, count=1, width=0.0))
    return estimate.plan.ranks.all(is_inside)


def most_broken(estimate: ElboEstimate, width: float = 1.0) -> tuple[Bound, float] | None:
    """Return the bound that draws of q break most often, and the share of draws that break it.

    The draws are spread ``width`` times as widely as q. Returns None if they break no bound.
    """
    bounds = estimate.plan.bounds
    if not bounds:
        return None
    cost = sum(node.numel for node in _program(estimate.plan.trace, bounds))
    cost += sum(block.noise_size for block in estimate.plan.blocks)
    least = _LEAST_DRAWS_OF_PRODUCTS if estimate.plan.has_products else _LEAST_DRAWS
    count = min(_MOST_DRAWS, max(least, _ELEMENTS_OVER_ALL_DRAWS // cost))
    shares = _shares_outside(estimate, bounds, count, width)
    worst = max(range(len(bounds)), key=shares.__getitem__)
    if not shares[worst]:
        return None
    return bounds[worst], shares[worst]
