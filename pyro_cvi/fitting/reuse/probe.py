"""Tell whether a program has changed, from a plain run at fixed values of its latents.

If every element of every log-density at a random point is what it was, then so is the objective,
but for a change that only shows elsewhere. The engine traces the program now and then for those.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro.distributions import Delta
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Independent

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.fitting.adapter import PlainPrograms
from pyro_cvi.fitting.checking.checker import random_point
from pyro_cvi.fitting.checking.comparison import affordable_sites
from pyro_cvi.tracing.latents import Site, is_latent
from pyro_cvi.tracing.missing import with_valid_value, without_validation
from pyro_cvi.tracing.program import Program, log_density
from pyro_cvi.tracing.randomness import has_drawn, random_state, set_random_state
from pyro_cvi.utils import work

_MODEL_ALONE, _WITH_THE_GUIDE = 0.25, 0.5  # see ``Probe.runs``


@dataclass(frozen=True)
class Densities:
    """The sites of one run in order, and the elementwise log-density of each."""

    names: list[str]
    values: list[Tensor]
    in_guide: int = 0  # how many of them, at the front, are the guide's


def _is_point_mass(fn: Any) -> bool:
    while isinstance(fn, Independent):
        fn = fn.base_dist
    return isinstance(fn, Delta)


class _AtFixedValues(Messenger):
    """Gives each latent its fixed value, or in the model the value that the guide gave it."""

    def __init__(self, fixed: dict[str, Tensor], guided: dict[str, Tensor]) -> None:
        super().__init__()
        self.fixed = fixed
        self.guided = guided
        self.is_in_guide = False
        self.found = Densities([], [])
        self.seeds_for_model: list[Tensor] = []  # the generators' states as the model began

    def _pyro_sample(self, site: Site) -> None:
        name = site["name"]
        if not self.is_in_guide and name in self.guided and not site["is_observed"]:
            site["value"] = self.guided[name].clone()  # the model may edit it
        elif is_latent(site) and not (self.is_in_guide and _is_point_mass(site["fn"])):
            if self.is_in_guide and name not in self.fixed:  # q holds it under another name
                with torch.random.fork_rng():
                    self.fixed[name] = site["fn"].sample()
            site["value"] = self.fixed[name].clone()

    def _pyro_post_sample(self, site: Site) -> None:
        if self.is_in_guide and not site["is_observed"]:
            self.guided[site["name"]] = site["value"]
        if not (site_is_subsample(site) or site["infer"].get("_deterministic")):
            self.found.names.append(site["name"])
            self.found.values.append(log_density(with_valid_value(site)))


class Probe:
    """Runs a guide and a model at one fixed point, without gradients or validation."""

    def __init__(self, programs: PlainPrograms, plan: Plan) -> None:
        latents = plan.trace.latents
        self._programs = programs
        self._fixed = {
            name: latents[name].constrain(free) for name, free in random_point(plan.trace).items()
        }
        self._guided: dict[str, Tensor] | None = None  # what a constant guide gives the model

    @staticmethod
    def of(programs: PlainPrograms | None, plan: Plan) -> "Probe | None":
        """A probe for the plan's program, unless a plain run of that would be too large."""
        if programs is None or not affordable_sites(plan)[1]:
            return None
        return Probe(programs, plan)

    @property
    def runs(self) -> float:
        """Its work, as a share of a run of the guide and the model with a backward pass."""
        return _MODEL_ALONE if self._guided is not None else _WITH_THE_GUIDE

    @property
    def runs_the_guide(self) -> bool:
        return self._programs.guide is not None and self._guided is None

    def __call__(self, program: Program, with_model: bool = True) -> Densities | None:
        """The log-densities on the program's arguments; None if it fails or its model draws.

        A guide may draw, as one does for ``pyro.param(name, torch.randn(3))`` at every call. If
        such a number matters, the log-densities differ.
        """
        handler = _AtFixedValues(self._fixed, {})
        work.add_runs(self.runs if with_model else _WITH_THE_GUIDE - _MODEL_ALONE)
        seeds = random_state()
        try:
            with torch.no_grad(), without_validation():
                replace(program, model=self._guide_then_model(handler, with_model))()
        except Exception:  # a trace will find out why
            set_random_state(seeds)
            return None
        if has_drawn(handler.seeds_for_model):
            set_random_state(seeds)
            return None
        return handler.found

    def _guide_then_model(self, handler: _AtFixedValues, with_model: bool) -> Callable[..., None]:
        guide, model = self._programs.guide, self._programs.model

        def run(*args: Any, **kwargs: Any) -> None:
            with handler:
                if self._guided is not None:
                    handler.guided = self._guided
                elif guide is not None:
                    handler.is_in_guide = True
                    guide(*args, **kwargs)
                    handler.is_in_guide = False
                    if self._programs.is_guide_constant:
                        self._guided, handler.found = handler.guided, Densities([], [])
                handler.found = replace(handler.found, in_guide=len(handler.found.names))
                handler.seeds_for_model = random_state()
                if with_model:
                    model(*args, **kwargs)

        return run
