"""The four methods of ``CVI`` for an ``AutoNatural`` guide."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.infer import Trace_ELBO
from torch import Tensor

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.fitting.analysis import traced
from pyro_cvi.fitting.engine import Engine
from pyro_cvi.fitting.last_estimate import LastEstimate
from pyro_cvi.fitting.loop import FitResult, fit
from pyro_cvi.fitting.updates.state import Settings
from pyro_cvi.guides.natural.auto_natural import AutoNatural
from pyro_cvi.posterior.report import Report, explain
from pyro_cvi.tracing.program import Program

# The least number of draws for a loss that Pyro must estimate, where the user expects little noise.
_FALLBACK_PARTICLES = 200


class NaturalDriver:
    """Runs the engine for an ``AutoNatural``, all of whose sites take the engine's steps."""

    def __init__(self, guide: AutoNatural, settings: Settings) -> None:
        self.guide = guide
        self.engine = Engine(lambda: guide._adapter(self._memory), settings)
        # Only steps have one. A fit has no need of its copy of the parameters.
        self._memory: LastEstimate | None = None

    def progress(self) -> dict[str, Any]:
        """Return all that a checkpoint needs beside the parameters."""
        return self.engine.state.progress()

    def resume(self, progress: Mapping[str, Any], parameters: list[Tensor]) -> None:
        """Take up what ``progress`` returned."""
        self.engine.resume(progress)
        self._memory = None

    def step(self, program: Program, optim: Any) -> float:
        """Take one step, and return the loss before it."""
        if self._memory is None:
            self._memory = LastEstimate()
        # A module's optimizer steps only after this call has returned.
        follows_at_once = not program.module_parameters
        return self.engine.step(program, optim, follows_at_once=follows_at_once).loss

    def fit(self, program: Program, optim: Any, show: Callable[[float], None]) -> FitResult:
        """Take steps until the stopping rule ends them. ``show`` is given the losses on the way."""
        self._memory = None
        return fit(self.engine, program, optim, show)

    def explain(self, program: Program, optim: Any) -> Report:
        """Return a report on how the plan of the program handles each site."""
        return explain(self.engine.plan(self.engine.next_batch(program)))

    def has_masks(self, program: Program) -> bool:
        """Trace the program, and return whether any of its sites is masked."""
        return traced(self.guide._adapter(), program).has_masks

    def evaluate_loss(self, program: Program, optim: Any) -> float:
        """Return the loss at the guide's q, without a step.

        It is the engine's if the guide's factors suit the plan, and otherwise Pyro's from draws.
        """
        engine = self.engine
        adapter = self.guide._adapter()
        plan = engine.plan(engine.next_batch(program), as_held=True)
        if program.ranks.all(adapter.can_express(plan)):
            return engine.loss(adapter.estimate(plan))
        if program.ranks.count > 1:
            raise UnsupportedError(
                "The guide was fitted with a structure that these shards do not give, so its loss "
                "cannot be summed over ranks. Take a step first, or evaluate it in one process."
            )
        # The guide was fitted to arguments, or by a version, that gave it another structure.
        elbo = Trace_ELBO(num_particles=max(_FALLBACK_PARTICLES, engine.settings.num_particles))
        with torch.no_grad():
            return float(elbo.loss(program.model, self.guide, *program.args, **program.kwargs))
