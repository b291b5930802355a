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

DRAWS = 4000
_GOOD, _USABLE = 0.5, 0.7  # of k
_LEAST_TAIL = 10
_EQUAL = 0.05  # nats; weights within this of each other have no tail to speak of
# A light tail among these draws proves little if a few of them have all the weight.
_GOOD_SHARE, _USABLE_SHARE = 0.25, 0.05
_EVEN_SHARE = 0.8  # and a heavy one is far out if nearly all of them count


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
    """The sorted log weights, with the largest replaced by a fitted tail's; and its shape."""
    logs = logs.sort().values
    if logs[-1] - logs[0] < _EQUAL:
        return logs, -math.inf
    count = math.ceil(min(len(logs) / 5, 3 * math.sqrt(len(logs))))
    weights = (logs - logs[-1]).exp()
    floor = weights[-count - 1].clamp(min=1e-15)
    if len(excess := weights[weights > floor] - floor) < _LEAST_TAIL:
        # Either a few draws dwarf the rest, or the largest weight is shared by very many.
        return logs, math.inf if floor < 0.5 else -math.inf
    with torch.device("cpu"):
        shape, scale = fit_generalized_pareto(excess)
        beyond = 1 - (torch.arange(len(excess), dtype=logs.dtype) + 0.5) / len(excess)
    tail = floor + abs(scale / shape) * (beyond**-shape - 1).abs()
    return torch.cat([logs[: -len(tail)], tail.clamp(max=1).log() + logs[-1]]), shape


def _total(sites: dict[str, Site]) -> Tensor:
    densities = map(log_density, sites.values())
    return torch.stack([Workspace(x.device).real(x).sum() for x in densities]).sum()


def _log_weight(program: Program, drawn: dict[str, Site], replayed: dict[str, Site]) -> float:
    """A latent that the guide lacks is summed over if so marked, else drawn from its prior."""
    lacking = {n: x for n, x in replayed.items() if n not in drawn and not x["is_observed"]}
    if not any(site["infer"].get("enumerate") for site in lacking.values()):
        kept = {name: site for name, site in replayed.items() if name not in lacking}
        return float(_total(kept) - _total(drawn))
    given = poutine.condition(program.model, {name: x["value"] for name, x in drawn.items()})
    loss = TraceEnum_ELBO(max_plate_nesting=program.max_plate_nesting).loss
    return -loss(given, lambda *_, **__: None, *program.args, **program.kwargs) - float(
        _total(drawn)
    )


def _verdict(shape: float, share: float) -> tuple[bool, str]:
    if shape < _GOOD and share > _GOOD_SHARE:
        return True, "Good: q is close to the posterior around it. Other modes would not show here."
    if share > (_USABLE_SHARE if shape < _USABLE else _EVEN_SHARE):
        return True, "Usable: q is near the posterior, but its sds and tails may be somewhat off."
    return False, (
        "Unreliable: the posterior has mass that q misses, so q's sds are too small and the log "
        "evidence is too low. Its means may still serve. Check that the fit converged, keep more "
        "correlations, write a hierarchy non-centred, or use MCMC."
    )


def _is_point(first: Site, last: Site) -> bool:
    is_delta = type(first["fn"]).__name__ == "Delta" and first["value"].is_floating_point()
    return is_delta and torch.equal(first["value"], last["value"])


@full_precision
@torch.no_grad()
def diagnose(program: Program, guide: Callable[..., Any]) -> Diagnosis:
    logs, first = [], None
    for traces in paired_traces(program, guide, DRAWS):
        drawn, replayed = map(sample_sites, traces)
        logs.append(_log_weight(program, drawn, replayed))
        if math.isnan(logs[-1]) or logs[-1] == math.inf:
            bad = [n for n, x in (drawn | replayed).items() if not log_density(x).sum() < math.inf]
            raise NumericalError(
                f"The log-density of {listed(bad)} is not a number at a draw of the guide. Look "
                "for NaN in the data, and for overflow, which float64 may avoid."
            )
        first = first or drawn
    assert first is not None
    points = [name for name in first.keys() & drawn.keys() if _is_point(first[name], drawn[name])]
    if len(points) == len(first):
        raise UnsupportedError(
            f"The guide gives {listed(points)} point estimates, which have no spread to check. "
            "Fit a guide with a distribution for them."
        )
    weights, shape = smoothed(torch.tensor(logs, dtype=torch.float64, device="cpu"))
    effective = float(1 / weights.softmax(0).square().sum())
    reliable, verdict = _verdict(shape, effective / len(logs))
    if points:
        verdict += f" All this is at the point estimates of {listed(points)}, priors included."
    evidence = float(weights.logsumexp(0)) - math.log(len(logs))
    return Diagnosis(shape, evidence, effective, reliable, verdict)
