"""The maximizers of parameters that enter conjugately, such as a prior variance or topics.

Such a parameter is traced as a latent without a prior, and its messages are read as any latent's
are. Without noise, the result is only a proposal, which the ordinary trace's loss must confirm.
"""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import NOT_CLOSED, Body
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.plan import Options, Plan
from pyro_cvi.compiler.planning.planner import make_plan
from pyro_cvi.compiler.planning.suitability import family_on
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.gaussian.point import Point
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.parameters import Parameter, latent_name
from pyro_cvi.tracing.supports import SIMPLEX, UNIT
from pyro_cvi.tracing.trace import Trace

# Traces the same program, with the named parameters as latents.
Retrace = Callable[[Collection[str]], Trace]

_MAX_TRIED = 16  # parameters, each of which takes a trace to classify
_SHARP = 1e30  # the precision or concentration of a factor that stands for one value
_LEAST_SHARE = 1e-8  # of its present probability, that an outcome without counts keeps


def _block_of(latent: Latent) -> Block:
    """A block for a parameter. Probabilities keep their own family, in which they are conjugate."""
    family = family_on(latent.kind) if latent.kind in (SIMPLEX, UNIT) else None
    return Block((latent,), family or Point)


def _at_value(block: Block, value: Tensor) -> Factor:
    if block.family.is_point:
        free = block.latents[0].transform(value).inv(value).reshape(-1)
        return block.factor_class.independent(free, torch.full_like(free, 1 / _SHARP))
    return block.factor_class(_SHARP * block.family.to_units(value))


def _point_maximizer(estimate: ElboEstimate, number: int, messages: Messages) -> Tensor:
    """For a u - b exp(p u), as a scale has; or for a quadratic in each coordinate."""
    gradient, curvature = messages.gradient, messages.curvature_diagonal
    move = gradient / curvature
    if not any(
        x.body is not Body.LINEAR and number in x.body_blocks
        for x in estimate.plan.touching[number]
    ):
        decay = messages.linear - gradient
        exact = (messages.linear / decay).log() * decay / curvature
        move = torch.where(exact.isfinite(), exact, move)
    return estimate.factors[number].mean + torch.where(curvature > 0, move, 0.0)


def _maximizer(estimate: ElboEstimate, number: int, value: Tensor) -> Tensor:
    block, messages = estimate.plan.blocks[number], estimate.messages(number)
    if block.family.is_point:
        return block.latents[0].constrain(
            _point_maximizer(estimate, number, messages).view_as(value)
        )
    present = block.family.to_units(value)
    counts = messages.linear.view_as(present).clamp(min=0)
    shares = torch.maximum(counts / counts.sum(-1, True), _LEAST_SHARE * present)
    shares = torch.where(shares.isfinite(), shares, present)
    return block.family.from_units(shares).reshape(value.shape)


def _is_conjugate(plan: Plan, number: int, in_priors: bool) -> bool:
    pieces, latents = plan.touching[number], plan.trace.latents
    if any(x.body in NOT_CLOSED and (x.node or number in x.body_blocks) for x in pieces):
        return False
    sites = (x.site for x in plan.site_pieces if number in x.body_blocks | x.exponent_blocks)
    is_global = (site in latents and not latents[site].is_local for site in sites)
    return bool(pieces) and (not in_priors or all(is_global))


def maximizers(
    estimate: ElboEstimate, names: Collection[str], retrace: Retrace, in_priors: bool = False
) -> dict[str, Tensor] | None:
    """The unconstrained values, each given those before it. None unless all have a closed form.

    With ``in_priors``, only the priors of global latents may read them, which no batch changes.
    """
    plan, space = estimate.plan, estimate.plan.trace.workspace
    parameters: dict[str, Parameter] = {name: plan.trace.parameters[name] for name in names}
    # A parameter has no variance to draw from.
    method = plan.method if plan.method.expands else Method(update=plan.method.update)
    try:
        with plan.ranks.together():
            trace, expected = retrace(names), {*plan.trace.latents, *map(latent_name, names)}
            if trace.escape or trace.has_own_cuts or trace.latents.keys() != expected:
                return None
            latents = [trace.latents[latent_name(name)] for name in names]
            own = list(map(_block_of, latents))
            extended = make_plan(trace, Options(method=method), [*plan.blocks, *own])
    except (ValueError, NotImplementedError):
        return None
    numbers = range(len(plan.blocks), len(extended.blocks))
    if not all(_is_conjugate(extended, number, in_priors) for number in numbers):
        return None
    values = [space.real(parameter.value) for parameter in parameters.values()]
    estimate, found = ElboEstimate(extended, [*estimate.factors, *map(_at_value, own, values)]), {}
    for number, (name, parameter), value in zip(numbers, parameters.items(), values, strict=True):
        best = _maximizer(estimate, number, value)
        estimate = estimate.replace({number: _at_value(extended.blocks[number], best)})
        # As a change, since a simplex has many unconstrained values.
        found[name] = (
            space.real(parameter.leaf)
            + parameter.transform.inv(best)
            - parameter.transform.inv(value)
        )
    return found


def conjugate_names(
    estimate: ElboEstimate, names: Collection[str], retrace: Retrace, in_priors: bool = False
) -> tuple[str, ...]:
    parameters = estimate.plan.trace.parameters
    found: tuple[str, ...] = ()
    for name in [name for name in names if parameters[name].constraint is not None][:_MAX_TRIED]:
        found = (
            (*found, name) if maximizers(estimate, (*found, name), retrace, in_priors) else found
        )
    return found
