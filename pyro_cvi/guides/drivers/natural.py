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

_FALLBACK_PARTICLES = 200


class NaturalDriver:
    def __init__(self, guide: AutoNatural, settings: Settings) -> None:
        self.guide = guide
        self.engine = Engine(lambda: guide._adapter(self._memory), settings)
        # Only steps have one. A fit has no need of its copy of the parameters.
        self._memory: LastEstimate | None = None

    def progress(self) -> dict[str, Any]:
        return self.engine.state.progress()

    def resume(self, progress: Mapping[str, Any], parameters: list[Tensor]) -> None:
        self.engine.resume(progress)
        self._memory = None

    def step(self, program: Program, optim: Any) -> float:
        self._memory = self._memory or LastEstimate()
        # A module's optimizer steps only after this call has returned.
        follows_at_once = not program.module_parameters
        return self.engine.step(program, optim, follows_at_once=follows_at_once).loss

    def fit(self, program: Program, optim: Any, show: Callable[[float], None]) -> FitResult:
        self._memory = None
        return fit(self.engine, program, optim, show)

    def explain(self, program: Program, optim: Any) -> Report:
        return explain(self.engine.plan(self.engine.next_batch(program)))

    def has_masks(self, program: Program) -> bool:
        return traced(self.guide._adapter(), program).has_masks

    def evaluate_loss(self, program: Program, optim: Any) -> float:
        engine, adapter = self.engine, self.guide._adapter()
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
