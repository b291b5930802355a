"""One step of a part: its locations by the rows' curvature, and its concentrations naturally."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.factors.factor import positive_precision_update
from pyro_cvi.fitting.updates.products.pulls import PartPull, PartView
from pyro_cvi.fitting.updates.products.rates import Rates
from pyro_cvi.messages.products.row_blocks import RowBlocks
from pyro_cvi.utils import work

# The curvature is that at q's centre, and only of the products. So q's own precision is a floor
# on its diagonal: this share of it, so that the precision's noise does not damp a stiff row.
_PRECISION_FLOOR = 0.7
_RIDGE = 0.003  # relative to a block's diagonal, for the directions that no entry sees
# A gradient is damped once its whole effect, momentum included, is this share of the reach.
_DAMPED_FROM = 1 / 3
# Terms grow as exp(2 σ²) in the variance σ² of a log scale, and most draws understate that. So such
# a variance has its rate divided by one plus this many times σ², lest it drift ever wider.
_WIDE_SCALE = 3.0
_CALLS_PER_PART, _CALLS_PER_LATENT, _PASSES_PER_COORDINATE = 60, 40, 150  # for counting work


class PartStep(NamedTuple):
    shift: Tensor  # (D,)
    velocity: Tensor  # (D,)
    times: list[Tensor]  # for each latent, the factors on its concentrations
    scatter: Tensor  # about twice the nats that the noise of such steps costs in the long run


def _reach(view: PartView) -> Tensor:
    """Return the ``(D,)`` longest move: one in a logarithm, and else the latent's own size."""
    reaches = []
    for role, factor in zip(view.part.roles, view.factors, strict=True):
        if role.is_logarithmic:
            reaches.append(factor.mean.new_ones(()))
        else:
            mean_square = (factor.location.square() + 1 / factor.location_precision).mean()
            reaches.append(mean_square.sqrt())
    return view.part.spread(torch.stack(reaches))


def _momenta(condition: Tensor, most: float) -> Tensor:
    """Return the best momentum for each condition number κ, which is (√κ - 1) / (√κ + 1).

    Along a valley only the prior bends the loss. A coordinate that the data hardly narrows thus has
    no need of momentum, which would only amplify its noise.
    """
    root = condition.sqrt()
    return (1 - 2 / (root + 1)).clamp_(0, most)


def newton_step(
    view: PartView, pull: PartPull, curvature: RowBlocks, velocity: Tensor | None, rates: Rates
) -> PartStep:
    """Return the step of a part, with Nesterov's momentum if it has a ``(D,)`` velocity.

    The damping and the limits act only on long steps, so they fade as the rates fall, and the
    fixed point is that of the ELBO.
    """
    part, factors, weights = view.part, view.factors, view.weights
    work.add(
        _CALLS_PER_PART + _CALLS_PER_LATENT * len(factors), _PASSES_PER_COORDINATE * sum(part.sizes)
    )
    gradient, prior = pull.gradient, pull.prior_curvature
    reach, of_rows = _reach(view), curvature.diagonal.to(gradient)
    precision = view.precisions
    floor = torch.where(of_rows > 0, _PRECISION_FLOOR * precision, precision)
    diagonal = torch.maximum((1 + _RIDGE) * of_rows + prior, floor)

    # A prior that is sampled is taken to be about as wide as the reach.
    weight = part.spread(gradient.new_tensor(weights))
    softest = torch.where(prior > 0, prior, weight / reach.square())
    momentum = _momenta(2 * diagonal / softest, rates.momentum)
    rate = part.spread(rates.locations)
    effect = (rate / (1 - momentum) / _DAMPED_FROM).clamp_(max=1)
    damped = diagonal + effect * gradient.abs() / reach
    # With the rate's root on both sides, the step ascends even if a row's latents differ in rate.
    root = rate.sqrt()
    step = root * curvature.solve(damped, root * gradient)
    velocity = step if velocity is None else torch.addcmul(step, momentum, velocity)
    shift = torch.addcmul(step, momentum, velocity).clamp_(-reach, reach)

    # At a rate β, steps of squared length s scatter q with a variance of s / 2β.
    scatter = (gradient * step / (1 - momentum)).sum() / 2
    times = []
    for position, (role, factor) in enumerate(zip(part.roles, factors, strict=True)):
        beta = rates.concentrations[position]
        if role.is_logarithmic and factor.is_gaussian and not role.is_positive_factor:
            beta = beta / (1 + _WIDE_SCALE / factor.location_precision)
        grown = positive_precision_update(beta.new_ones(()), beta * pull.growths[position])
        times.append(grown.clamp_(max=rates.most_growth))
        scatter = scatter + weights[position] * (grown.log().square() / beta).sum() / 4
    return PartStep(shift, velocity.clamp(-reach, reach), times, scatter)
