"""Find the fit from which ``refine`` sets out, for any guide, and leave the guide as it is.

That fit must keep the correlations that the model has. An ``AutoNatural`` on its defaults holds
one already. Any other guide gives only the place where a fit of our own starts.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.plan import Options
from pyro_cvi.compiler.planning.planner import make_plan
from pyro_cvi.errors import NotReadyError, UnsupportedError
from pyro_cvi.fitting import stopping
from pyro_cvi.fitting.checking.checker import Checker
from pyro_cvi.fitting.initialization.multimodal import may_have_other_optima
from pyro_cvi.fitting.initialization.restarts import try_other_starts
from pyro_cvi.fitting.initialization.start import starting_estimate
from pyro_cvi.fitting.updates.advance import advance
from pyro_cvi.fitting.updates.state import Settings, StepContext, StepState
from pyro_cvi.guides.drivers.custom import CustomDriver
from pyro_cvi.guides.drivers.natural import NaturalDriver
from pyro_cvi.guides.natural.held_starts import HeldStarts
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.posterior.diagnostics.draws import free_value, paired_traces, sample_sites
from pyro_cvi.posterior.log_joint import LogJoint
from pyro_cvi.posterior.refinement.posterior import RefinedPosterior
from pyro_cvi.posterior.refinement.refine import refine
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.trace import Trace, trace_model
from pyro_cvi.utils import work
from pyro_cvi.utils.precision import full_precision

_START_DRAWS = 8  # of the guide, whose mean is the start
# The fit is only a proposal, so it may be rough.
_ROUGH = Settings(step_size=None, num_samples=None, num_particles=1, tol=0.05, max_steps=100)


def _check_ready(driver: NaturalDriver | CustomDriver, program: Program, optim: Any) -> None:
    """Raise unless the guide holds a q, all of which CVI updates."""
    if isinstance(driver, NaturalDriver):
        adapter = driver.guide._adapter()
        adapter.prepare(program)
        if not adapter.storage.fields():
            raise NotReadyError("The guide has not been fitted yet. Call fit before refine.")
        return
    for name, site in driver.explain(program, optim).items():
        if site.adopted is False:
            raise UnsupportedError(
                f"refine needs a guide all of whose sites CVI updates, but site '{name}' is "
                f"{site.note}. Fit the model under AutoNatural, and refine that."
            )


def _check_fixed_density(trace: Trace) -> None:
    """Raise if the model's own random numbers reach its density, and are not just unused."""
    if not trace.random:
        return
    again = trace_model(trace.program, lambda latent: trace.points[latent.name])
    point = {name: value[None] for name, value in trace.points.items()}
    if not torch.equal(LogJoint(trace)(point), LogJoint(again)(point)):
        raise UnsupportedError(
            "The model draws random numbers of its own, so it has no fixed density to refine. "
            "Declare them with pyro.sample, or pass them as an argument."
        )


def _is_default_fit(driver: NaturalDriver | CustomDriver) -> bool:
    """Return whether the guide has the families and the structures that the engine would choose."""
    method = driver.engine.settings.method
    return (
        isinstance(driver, NaturalDriver)
        and driver.guide._knowledge.options == Options()
        and method.is_default_expectation
        and method.is_default_update
    )


def _roughly_fitted(estimate: ElboEstimate, show: Callable[[str], None]) -> ElboEstimate:
    """Return the estimate after steps towards its optimum, for as long as they succeed."""
    state = StepState()
    while not stopping.is_over(state) and state.steps < stopping.step_limit(_ROUGH, False):
        show("start")
        stepped = estimate.plan.ranks.attempt(
            partial(advance, estimate, state, _ROUGH, StepContext())
        )
        if stepped is None:
            break
        _, estimate, state = stepped
    return estimate


def _own_fit(
    program: Program, guide: Callable[..., Any], show: Callable[[str], None]
) -> ElboEstimate:
    """Return a rough fit of the model alone, from the guide's mean. Parameters stay as they are."""
    runs = [sample_sites(replayed) for _, replayed in paired_traces(program, guide, _START_DRAWS)]

    def point(latent: Latent) -> Tensor:
        if latent.states or latent.name not in runs[0]:
            return latent.origin()
        return free_value(latent, torch.stack([run[latent.name]["value"] for run in runs])).mean(0)

    options = Options(method=Method(tol=_ROUGH.tol))
    plan = Checker().plan(
        program, partial(trace_model, point=point), partial(make_plan, options=options)
    )
    starts = HeldStarts([], plan.trace.points, plan.trace.workspace)
    return _roughly_fitted(starting_estimate(plan, starts, chosen=True), show)


@full_precision
@torch.no_grad()
def refined(
    driver: NaturalDriver | CustomDriver,
    program: Program,
    guide: Callable[..., Any],
    optim: Any,
    show: Callable[[str], None],
) -> RefinedPosterior:
    """Return the refined posterior of the driver's fit, which is that of the ``guide``."""
    program, engine = replace(program, is_frugal=False), driver.engine
    with poutine.block(hide_fn=lambda site: site["type"] != "param"):
        _check_ready(driver, program, optim)
        next(paired_traces(program, guide, 1))  # this refuses a program that lacks some rows
        if not _is_default_fit(driver):
            fitted = _own_fit(program, guide, show)
        elif engine.state.current.converged:
            fitted = engine.estimate(program)
        else:
            fitted = _roughly_fitted(engine.estimate(program), show)
        _check_fixed_density(fitted.plan.trace)
        rival = engine.rival
        if not engine.has_tried_starts and may_have_other_optima(fitted):
            show("start")
            found = program.ranks.attempt(partial(try_other_starts, fitted, _ROUGH, work.Work()))
            if found is not None:
                fitted, rival = found.better or fitted, found.rival
        return refine(fitted, rival, guide, show)
