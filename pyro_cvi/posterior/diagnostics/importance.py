"""Pareto-smoothed importance sampling as a check of q (Yao, Vehtari, Simpson and Gelman 2018)."""

import html
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.errors import NumericalError, UnsupportedError
from pyro_cvi.posterior.diagnostics.draws import paired_traces, sample_sites
from pyro_cvi.tracing.latents import Site
from pyro_cvi.tracing.program import Program, log_density
from pyro_cvi.utils.numerics import Workspace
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

# As is usual in Pareto smoothing, the tail is the largest min(S / 5, 3 √S) of S weights.
_DRAWS_PER_TAIL_DRAW = 5
_TAIL_PER_ROOT_OF_DRAWS = 3
_MIN_TAIL_SIZE = 10  # fewer weights are too few to fit a Pareto distribution to
_EQUAL_WEIGHTS_RANGE = 0.05  # nats; weights within this of each other have no tail to speak of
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
    if logs[-1] - logs[0] < _EQUAL_WEIGHTS_RANGE:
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


def _total_log_density(sites: dict[str, Site]) -> Tensor:
    """Return the scalar sum of the sites' log-densities, added up in the working type."""
    densities = map(log_density, sites.values())
    totals = [Workspace(density.device).real(density).sum() for density in densities]
    return torch.stack(totals).sum()


def _log_weight(program: Program, drawn: dict[str, Site], replayed: dict[str, Site]) -> float:
    """Return log p(x, z) - log q(z), from the guide's ``drawn`` sites and the model's ``replayed``.

    A latent that the guide lacks is summed out if it is marked for enumeration. Otherwise it was
    drawn from its prior, whose density cancels in the weight.
    """
    lacking = {
        name: site
        for name, site in replayed.items()
        if name not in drawn and not site["is_observed"]
    }
    if not any(site["infer"].get("enumerate") for site in lacking.values()):
        kept = {name: site for name, site in replayed.items() if name not in lacking}
        return float(_total_log_density(kept) - _total_log_density(drawn))
    values = {name: site["value"] for name, site in drawn.items()}
    conditioned = poutine.condition(program.model, values)
    elbo = TraceEnum_ELBO(max_plate_nesting=program.max_plate_nesting)
    # With an empty guide, the ELBO is the log joint with the enumerated latents summed out.
    log_joint = -elbo.loss(conditioned, lambda *_, **__: None, *program.args, **program.kwargs)
    return log_joint - float(_total_log_density(drawn))


def _verdict(pareto_k: float, effective_share: float) -> tuple[bool, str]:
    """Return whether q is reliable, and what to tell the user about it."""
    if pareto_k < _GOOD_K and effective_share > _GOOD_SHARE:
        return True, "Good: q is close to the posterior around it. Other modes would not show here."
    needed_share = _USABLE_SHARE if pareto_k < _USABLE_K else _EVEN_SHARE
    if effective_share > needed_share:
        return True, "Usable: q is near the posterior, but its sds and tails may be somewhat off."
    return False, (
        "Unreliable: the posterior has mass that q misses, so q's sds are too small and the log "
        "evidence is too low. Its means may still serve. Check that the fit converged, keep more "
        "correlations, write a hierarchy non-centred, or use MCMC."
    )


def _is_point(first: Site, last: Site) -> bool:
    """Return whether a guide's site is a point estimate, given its first and its last draw.

    A ``Delta`` alone does not show that, since guides also pass on auxiliary draws through one.
    """
    is_delta = type(first["fn"]).__name__ == "Delta" and first["value"].is_floating_point()
    return is_delta and torch.equal(first["value"], last["value"])


@full_precision
@torch.no_grad()
def diagnose(program: Program, guide: Callable[..., Any]) -> Diagnosis:
    """Check the guide against the posterior, by the importance weights of ``DRAWS`` draws."""
    logs = []
    first = None
    for traces in paired_traces(program, guide, DRAWS):
        drawn, replayed = map(sample_sites, traces)
        logs.append(_log_weight(program, drawn, replayed))
        if math.isnan(logs[-1]) or logs[-1] == math.inf:
            sites = drawn | replayed
            bad = [name for name, site in sites.items() if not log_density(site).sum() < math.inf]
            raise NumericalError(
                f"The log-density of {listed(bad)} is not a number at a draw of the guide. Look "
                "for NaN in the data, and for overflow, which float64 may avoid."
            )
        if not first:
            first = drawn
    assert first is not None
    points = [name for name in first.keys() & drawn.keys() if _is_point(first[name], drawn[name])]
    if len(points) == len(first):
        raise UnsupportedError(
            f"The guide gives {listed(points)} point estimates, which have no spread to check. "
            "Fit a guide with a distribution for them."
        )
    log_weights, pareto_k = smoothed(torch.tensor(logs, dtype=torch.float64, device="cpu"))
    effective_draws = float(1 / log_weights.softmax(0).square().sum())
    reliable, verdict = _verdict(pareto_k, effective_draws / len(logs))
    if points:
        verdict += f" All this is at the point estimates of {listed(points)}, priors included."
    log_evidence = float(log_weights.logsumexp(0)) - math.log(len(logs))
    return Diagnosis(pareto_k, log_evidence, effective_draws, reliable, verdict)
