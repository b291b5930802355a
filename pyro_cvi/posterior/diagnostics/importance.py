"""Pareto-smoothed importance sampling as a check of q (Yao, Vehtari, Simpson and Gelman 2018)."""

import html
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.posterior.diagnostics.weights import LEAST_DRAWS, Weigher
from pyro_cvi.tracing.program import Program
from pyro_cvi.utils.precision import full_precision

DRAWS = 4000  # which leaves 190 weights in the tail, from which k is estimated

# The thresholds of Yao et al. on the Pareto shape k.
_GOOD_K = 0.5  # below it, the weights have a finite variance
_USABLE_K = 0.7  # above it, their average converges too slowly to be of use
# Thresholds on the effective share of the draws. A light tail proves little if a few draws have all
# the weight, so a good or a usable q must have at least these shares.
_GOOD_SHARE = 0.25
_USABLE_SHARE = 0.05
# If nearly all draws count, even a heavy tail lies so far out that q is usable.
_EVEN_SHARE = 0.8
_HOPELESS_SHARE = 0.01  # so far from usable that the check may end early

# As is usual in Pareto smoothing, the tail is the largest min(S / 5, 3 √S) of S weights.
_DRAWS_PER_TAIL_DRAW = 5
_TAIL_PER_ROOT_OF_DRAWS = 3
_MIN_TAIL_SIZE = 10  # fewer weights are too few to fit a Pareto distribution to
EQUAL_WEIGHTS_RANGE = 0.05  # nats; weights within this of each other have no tail to speak of
# The next two are relative to the largest weight. Weights below the first are lost in its rounding.
_MIN_CUTOFF = 1e-15
# A tail that is too short to fit counts as heavy if it starts below this, and as none otherwise.
_HEAVY_TAIL_CUTOFF = 0.5


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """How near q is to the posterior, from the weights p(x, z) / q(z) of its draws.

    :ivar pareto_k: The shape of the weights' tail: good below 0.5, and suspect above 0.7. It is
        -inf if the weights are equal, as under an exact posterior.
    :ivar log_evidence: An estimate of log p(x). It is too low if q is unreliable.
    :ivar effective_draws: How many independent draws of the posterior the weighted ones are worth.
    :ivar reliable: Whether q passes.
    :ivar verdict: What this means, in plain words.
    """

    pareto_k: float
    log_evidence: float
    effective_draws: float
    reliable: bool
    verdict: str

    def __repr__(self) -> str:
        return (
            f"Pareto k {self.pareto_k:.2f}, log evidence {self.log_evidence:.2f}, "
            f"{self.effective_draws:.0f} effective draws\n{self.verdict}"
        )

    def _repr_html_(self) -> str:
        return "<p>{}<br/><b>{}</b></p>".format(*map(html.escape, repr(self).split("\n", 1)))


def smoothed(logs: Tensor) -> tuple[Tensor, float]:
    """Return the ``(S,)`` log weights, sorted and smoothed, and the Pareto shape k of their tail.

    The largest weights are replaced by the quantiles of a generalized Pareto distribution that is
    fitted to them. If there is no tail to fit, the weights are only sorted, and k is infinite.
    """
    logs = logs.sort().values
    if logs[-1] - logs[0] < EQUAL_WEIGHTS_RANGE:
        return logs, -math.inf
    count = len(logs)
    tail_size = math.ceil(
        min(count / _DRAWS_PER_TAIL_DRAW, _TAIL_PER_ROOT_OF_DRAWS * math.sqrt(count))
    )
    weights = (logs - logs[-1]).exp()
    cutoff = weights[-tail_size - 1].clamp(min=_MIN_CUTOFF)
    excess = weights[weights > cutoff] - cutoff
    if len(excess) < _MIN_TAIL_SIZE:
        if cutoff < _HEAVY_TAIL_CUTOFF:
            return logs, math.inf  # a few draws dwarf the rest
        return logs, -math.inf  # very many draws share the largest weight
    with torch.device("cpu"):
        pareto_k, scale = fit_generalized_pareto(excess)
        survival = 1 - (torch.arange(len(excess), dtype=logs.dtype) + 0.5) / len(excess)
    tail = cutoff + abs(scale / pareto_k) * (survival**-pareto_k - 1).abs()
    return torch.cat([logs[: -len(tail)], tail.clamp(max=1).log() + logs[-1]]), pareto_k


def effective_count(log_weights: Tensor) -> float:
    """Return how many equally weighted draws these ``(S,)`` weighted ones are worth."""
    count = float(1 / log_weights.softmax(0).square().sum())
    return 0.0 if math.isnan(count) else count


def _verdict(pareto_k: float, effective_share: float) -> tuple[bool, str]:
    """Return whether q is reliable, and what to tell the user about it."""
    if pareto_k < _GOOD_K and effective_share > _GOOD_SHARE:
        return True, "Good: q is close to the posterior around it. Other modes would not show here."
    needed_share = _USABLE_SHARE if pareto_k < _USABLE_K else _EVEN_SHARE
    if effective_share > needed_share:
        return True, "Usable: q is near the posterior, but its sds and tails may be somewhat off."
    return False, (
        "Unreliable: the posterior has mass that q misses, so q's sds are too small and the log "
        "evidence is too low. Its means may still serve. Check that the fit converged, and call "
        "refine for better error bars."
    )


def _diagnosis(log_weights: Tensor, points: Collection[str]) -> Diagnosis:
    """Judge a guide, which has these point estimates, by its draws' ``(S,)`` log weights."""
    count = len(log_weights)
    log_weights, pareto_k = smoothed(log_weights.cpu().double())
    effective_draws = effective_count(log_weights)
    reliable, verdict = _verdict(pareto_k, effective_draws / count)
    if points:
        verdict += f" All this is at the point estimates of {listed(points)}, priors included."
    log_evidence = float(log_weights.logsumexp(0)) - math.log(count)
    return Diagnosis(pareto_k, log_evidence, effective_draws, reliable, verdict)


def _is_hopeless(log_weights: Tensor) -> bool:
    """Return whether the weights so far are so uneven that more draws would change no verdict."""
    count = len(log_weights)
    return count >= LEAST_DRAWS and effective_count(log_weights) < _HOPELESS_SHARE * count


@full_precision
@torch.no_grad()
def diagnose(program: Program, guide: Callable[..., Any]) -> Diagnosis:
    """Check the guide against the posterior, by the importance weights of up to ``DRAWS`` draws."""
    weigher = Weigher(program, guide)
    if weigher.points and len(weigher.points) == len(weigher.guide_sites):
        raise UnsupportedError(
            f"The guide gives {listed(weigher.points)} point estimates, which have no spread to "
            "check. Fit a guide with a distribution for them."
        )
    logs: list[Tensor] = []
    for _, log_weights in weigher.batches(DRAWS):
        logs.append(log_weights)
        if len(log_weights) > 1 and _is_hopeless(torch.cat(logs)):
            break
    return _diagnosis(torch.cat(logs), weigher.points)
