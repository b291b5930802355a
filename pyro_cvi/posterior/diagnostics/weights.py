"""Draws of a guide, with their log importance weights log p(x, z) - log q(z).

The guide runs in a plate of many draws, and the model's traced graph is replayed on all of them.
One draw of that is compared with plain runs of both. If it differs, or if the guide does not
broadcast, every draw takes plain runs.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Options
from pyro_cvi.compiler.planning.planner import make_plan
from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.errors import NumericalError
from pyro_cvi.posterior.diagnostics.draws import free_value, paired_traces, sample_sites
from pyro_cvi.posterior.log_joint import LogJoint, log_jacobian
from pyro_cvi.posterior.summed import SummedLogJoint, can_be_summed
from pyro_cvi.tracing.latents import Latent, Site
from pyro_cvi.tracing.missing import without_validation
from pyro_cvi.tracing.program import Program, log_density
from pyro_cvi.tracing.trace import trace_model
from pyro_cvi.utils.numerics import Workspace

# Draws beyond the first of these are taken only while they cost less than about a second in all.
LEAST_DRAWS, _MOST_WORK = 1000, 120_000
_GUIDE_ELEMENTS = 2**20  # in the values of one run of the guide, over all its draws
# The two ways may differ by this many roundings of the log-densities, and by this many nats.
_ROUNDINGS, _NEGLIGIBLE = 100, 1e-3


class Batch(NamedTuple):
    values: dict[str, Tensor]  # (S, *shape), for each of the model's latents that the guide has
    log_weights: Tensor  # (S,)


def _total_log_density(sites: Mapping[str, Site], *batch: int) -> Tensor:
    """Return the sum of the sites' log-densities in the working type, in the shape ``batch``."""
    densities = (Workspace(x.device).real(x) for x in map(log_density, sites.values()))
    return torch.stack([density.reshape(*batch, -1).sum(-1) for density in densities]).sum(0)


def _is_delta(site: Site) -> bool:
    return type(site["fn"]).__name__ == "Delta"


def _is_point(first: Site, last: Site) -> bool:
    """Return whether a guide's site is a point estimate, given two of its draws.

    A ``Delta`` alone does not show that, since guides also pass on auxiliary draws through one.
    """
    is_float = first["value"].is_floating_point()
    return _is_delta(first) and is_float and torch.equal(first["value"], last["value"])


class _Repeating(Messenger):
    """Gives a guide's random sites the values of an earlier draw. Its Deltas follow from those."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, site: Site) -> None:
        if site["name"] in self.values and not _is_delta(site):
            site["value"] = self.values[site["name"]]


class Weigher:
    """Draws from the guide, and weights the draws by the model of the program.

    A latent that the guide lacks is summed out if it is marked for enumeration. Otherwise it is
    drawn from its prior, whose density cancels in the weight.
    """

    def __init__(self, program: Program, guide: Callable[..., Any]) -> None:
        self.program = program
        self.guide = guide
        self.guide_sites, model_sites = self._plain_run(guide)
        latents = [name for name, site in model_sites.items() if not site["is_observed"]]
        self.names = [name for name in latents if name in self.guide_sites]
        lacking = [model_sites[name] for name in latents if name not in self.guide_sites]
        self.enumerates = any(site["infer"].get("enumerate") for site in lacking)
        self.points: set[str] = set()  # the sites to which the guide gives a single value
        if any(map(_is_delta, self.guide_sites.values())):
            again = self._guide_run()
            both = again.keys() & self.guide_sites.keys()
            self.points = {name for name in both if _is_point(self.guide_sites[name], again[name])}

    def _guide_run(self) -> dict[str, Site]:
        trace = poutine.trace(self.guide).get_trace(*self.program.args, **self.program.kwargs)
        return sample_sites(trace)

    def _plain_run(self, guide: Callable[..., Any]) -> tuple[dict[str, Site], dict[str, Site]]:
        drawn, replayed = next(paired_traces(self.program, guide, 1))
        return sample_sites(drawn), sample_sites(replayed)

    def _plain_log_joint(self, drawn: dict[str, Site], replayed: dict[str, Site]) -> Tensor:
        """Return log p(x, z), from the guide's ``drawn`` sites and the model's ``replayed``."""
        program = self.program
        if not self.enumerates:
            kept = {name: x for name, x in replayed.items() if name in drawn or x["is_observed"]}
            return _total_log_density(kept)
        conditioned = poutine.condition(program.model, {n: x["value"] for n, x in drawn.items()})
        elbo = TraceEnum_ELBO(max_plate_nesting=program.max_plate_nesting)
        # With an empty guide, the ELBO is the log joint with the enumerated latents summed out.
        loss = elbo.loss(conditioned, lambda *_, **__: None, *program.args, **program.kwargs)
        return Workspace(program.example.device).real(-loss)

    def _plain_draw(self) -> Batch:
        drawn, replayed = self._plain_run(self.guide)
        log_weight = self._plain_log_joint(drawn, replayed) - _total_log_density(drawn)
        if not log_weight < math.inf:
            sites = drawn | replayed
            bad = [name for name, site in sites.items() if not log_density(site).sum() < math.inf]
            raise NumericalError(
                f"The log-density of {listed(bad)} is not a number at a draw of the guide. Look "
                "for NaN in the data, and for overflow, which float64 may avoid."
            )
        values = {name: drawn[name]["value"][None] for name in self.names if name in drawn}
        return Batch(values, log_weight[None])

    def _traced_log_joint(self) -> LogJoint | None:
        """Return the density of just the latents that the guide has, or None if there is none."""

        def point(latent: Latent) -> Tensor:
            site = self.guide_sites.get(latent.name)
            return latent.origin() if site is None else free_value(latent, site["value"])

        trace = trace_model(replace(self.program, sums_mixtures=True), point)
        lacking = trace.latents.keys() - self.guide_sites.keys()
        if trace.escape:
            return None
        if not lacking:
            return LogJoint(trace)
        if not self.enumerates or lacking != trace.discrete:
            return None
        plan = make_plan(trace, Options())
        return SummedLogJoint(plan) if can_be_summed(plan) else None

    def _vectorized(self, log_joint: LogJoint, count: int) -> tuple[dict[str, Tensor], Tensor]:
        """Return ``count`` values of each of the guide's sites, and their log weights."""
        rank = max(len(site["fn"].batch_shape) for site in self.guide_sites.values())
        with without_validation(), pyro.plate("_draws", count, dim=-1 - rank):
            sites = self._guide_run()
        values = {
            name: site["value"].reshape(count, *self.guide_sites[name]["value"].shape)
            for name, site in sites.items()
        }
        latents = log_joint.latents.values()
        free = {latent.name: free_value(latent, values[latent.name]) for latent in latents}
        jacobians = sum(log_jacobian(latent, free[latent.name]) for latent in latents)
        return values, log_joint.in_batches(free) - jacobians - _total_log_density(sites, count)

    def _is_confirmed(self, values: dict[str, Tensor], log_weights: Tensor) -> bool:
        """Return whether plain runs give the batch's heaviest draw the same weight."""
        heaviest = log_weights.argmax()  # or one that is NaN
        guide = _Repeating({name: x[heaviest] for name, x in values.items()})(self.guide)
        drawn, replayed = self._plain_run(guide)
        of_model, of_guide = self._plain_log_joint(drawn, replayed), _total_log_density(drawn)
        eps = max(torch.finfo(x.dtype).eps for x in values.values() if x.is_floating_point())
        slack = _NEGLIGIBLE + _ROUNDINGS * eps * (of_model.abs() + of_guide.abs())
        return bool((of_model - of_guide - log_weights[heaviest]).abs() < slack)

    def _confirmed_batches(self, log_joint: LogJoint, count: int) -> Iterator[Batch]:
        """Yield batches of up to ``count`` draws in all, for as long as they can be trusted."""
        size = sum(site["value"].numel() for site in self.guide_sites.values())
        most = max(2, _GUIDE_ELEMENTS // max(1, size))
        for done in range(0, count, most):
            values, log_weights = self._vectorized(log_joint, min(most, count - done))
            is_defined = bool((log_weights < math.inf).all())
            if not is_defined or not (done or self._is_confirmed(values, log_weights)):
                return
            yield Batch({name: values[name] for name in self.names}, log_weights)

    def batches(self, count: int) -> Iterator[Batch]:
        """Yield ``count`` weighted draws in batches of bounded memory, or fewer if costly."""
        # Plain runs raise any of these errors again if it is the program's own.
        with contextlib.suppress(AssertionError, LookupError, RuntimeError, TypeError, ValueError):
            log_joint = self._traced_log_joint()
            if log_joint is not None:
                affordable = int(count * _MOST_WORK / log_joint.work(count))
                count = min(count, max(LEAST_DRAWS, affordable))
                for batch in self._confirmed_batches(log_joint, count):
                    count -= len(batch.log_weights)
                    yield batch
        for _ in range(count):
            yield self._plain_draw()
