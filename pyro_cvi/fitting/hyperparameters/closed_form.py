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

_MAX_TRIED = 16  # the most parameters to classify, since each takes a trace
_SHARP = 1e30  # the precision or concentration of a factor that stands for one value
# An outcome without counts keeps this share of its present probability, so its log stays finite.
_LEAST_SHARE = 1e-8


def _block_of(latent: Latent) -> Block:
    """Return a block for a parameter that is traced as this latent.

    Probabilities keep their own family, in which they are conjugate. Anything else is a point.
    """
    family = family_on(latent.kind) if latent.kind in (SIMPLEX, UNIT) else None
    return Block((latent,), family or Point)


def _at_value(block: Block, value: Tensor) -> Factor:
    """Return a factor for the block that has practically all its mass at the constrained value."""
    if block.family.is_point:
        free = block.latents[0].transform(value).inv(value).reshape(-1)
        return block.factor_class.independent(free, torch.full_like(free, 1 / _SHARP))
    return block.factor_class(_SHARP * block.family.to_units(value))


def _point_maximizer(estimate: ElboEstimate, block_index: int, messages: Messages) -> Tensor:
    """Return the ``(D,)`` unconstrained maximizer of a point block, coordinate by coordinate.

    If the block enters only linearly and through exponents, as a scale does, the objective is taken
    to be a u - b exp(p u). Otherwise the move is Newton's, which is exact for a quadratic. A
    coordinate without positive curvature stays where it is.
    """
    gradient = messages.gradient
    curvature = messages.curvature_diagonal
    move = gradient / curvature
    is_in_nonlinear_body = any(
        piece.body is not Body.LINEAR and block_index in piece.body_blocks
        for piece in estimate.plan.touching[block_index]
    )
    if not is_in_nonlinear_body:
        # With d = b p exp(p u), the gradient is a - d, the curvature p d, the move log(a / d) / p.
        decay = messages.linear - gradient
        exact = (messages.linear / decay).log() * decay / curvature
        move = torch.where(exact.isfinite(), exact, move)
    return estimate.factors[block_index].mean + torch.where(curvature > 0, move, 0.0)


def _maximizer(estimate: ElboEstimate, block_index: int, value: Tensor) -> Tensor:
    """Return the best constrained value of a parameter, in the shape of its present ``value``.

    For probabilities, that is the normalized expected counts.
    """
    block = estimate.plan.blocks[block_index]
    messages = estimate.messages(block_index)
    if block.family.is_point:
        free = _point_maximizer(estimate, block_index, messages)
        return block.latents[0].constrain(free.view_as(value))
    present = block.family.to_units(value)
    counts = messages.linear.view_as(present).clamp(min=0)
    shares = torch.maximum(counts / counts.sum(-1, True), _LEAST_SHARE * present)
    shares = torch.where(shares.isfinite(), shares, present)
    return block.family.from_units(shares).reshape(value.shape)


def _is_conjugate(plan: Plan, block_index: int, in_priors: bool) -> bool:
    """Return whether some pieces read the block, and all of them in closed form.

    With ``in_priors``, they must also all belong to the priors of global latents.
    """
    pieces = plan.touching[block_index]
    if not pieces:
        return False
    for piece in pieces:
        if piece.body in NOT_CLOSED and (piece.node or block_index in piece.body_blocks):
            return False
    if not in_priors:
        return True
    latents = plan.trace.latents
    sites = (
        piece.site
        for piece in plan.site_pieces
        if block_index in piece.body_blocks | piece.exponent_blocks
    )
    return all(site in latents and not latents[site].is_local for site in sites)


def maximizers(
    estimate: ElboEstimate, names: Collection[str], retrace: Retrace, in_priors: bool = False
) -> dict[str, Tensor] | None:
    """Return the best unconstrained value of each named parameter, given q and those before it.

    The result is None unless all have a closed form. With ``in_priors``, only the priors of global
    latents may read them, which no batch changes.
    """
    plan = estimate.plan
    space = plan.trace.workspace
    parameters: dict[str, Parameter] = {name: plan.trace.parameters[name] for name in names}
    # A parameter has no variance to draw from.
    method = plan.method if plan.method.expands else Method(update=plan.method.update)
    try:
        with plan.ranks.together():
            trace = retrace(names)
            expected = {*plan.trace.latents, *map(latent_name, names)}
            if trace.escape or trace.has_own_cuts or trace.latents.keys() != expected:
                return None
            latents = [trace.latents[latent_name(name)] for name in names]
            blocks = list(map(_block_of, latents))
            extended = make_plan(trace, Options(method=method), [*plan.blocks, *blocks])
    except (ValueError, NotImplementedError):
        return None
    block_indices = range(len(plan.blocks), len(extended.blocks))
    if not all(_is_conjugate(extended, block_index, in_priors) for block_index in block_indices):
        return None
    values = [space.real(parameter.value) for parameter in parameters.values()]
    estimate = ElboEstimate(extended, [*estimate.factors, *map(_at_value, blocks, values)])
    found = {}
    for block_index, name, value in zip(block_indices, parameters, values, strict=True):
        parameter = parameters[name]
        best = _maximizer(estimate, block_index, value)
        estimate = estimate.replace({block_index: _at_value(extended.blocks[block_index], best)})
        # The result is applied as a change, since a simplex has many unconstrained values.
        found[name] = (
            space.real(parameter.leaf)
            + parameter.transform.inv(best)
            - parameter.transform.inv(value)
        )
    return found


def conjugate_names(
    estimate: ElboEstimate, names: Collection[str], retrace: Retrace, in_priors: bool = False
) -> tuple[str, ...]:
    """Return those of the named parameters for which ``maximizers`` has a result together.

    They are chosen greedily, in order, among the first few whose constraint is known.
    """
    parameters = estimate.plan.trace.parameters
    candidates = [name for name in names if parameters[name].constraint is not None]
    found: tuple[str, ...] = ()
    for name in candidates[:_MAX_TRIED]:
        if maximizers(estimate, (*found, name), retrace, in_priors):
            found = (*found, name)
    return found
