"""The methods of ``CVI`` for a guide of the user's, where each rank has its own rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from pyro_cvi.fitting.loop import FitResult, fit
from pyro_cvi.guides.custom.adapter import NothingToAdopt, refuse_sharding
from pyro_cvi.guides.custom.explaining import explain_adopted
from pyro_cvi.guides.drivers.custom import CustomDriver
from pyro_cvi.posterior.report import Report
from pyro_cvi.tracing.program import Program

Result = TypeVar("Result")


class ShardedDriver(CustomDriver):
    """Takes only the engine's steps, since those of SVI would see just one rank's rows."""

    def _by_engine(self, program: Program, work: Callable[[], Result]) -> Result:
        self._prepare(program)
        try:
            return work()
        except NothingToAdopt as nothing:
            raise refuse_sharding(nothing.reasons, nothing.refusal) from None

    def step(self, program: Program, optim: Any) -> float:
        return self._by_engine(
            program, lambda: self.engine.step(program, optim, follows_at_once=False).loss
        )

    def fit(self, program: Program, optim: Any, show: Callable[[float], None]) -> FitResult:
        return self._by_engine(program, lambda: fit(self.engine, program, optim, show))

    def evaluate_loss(self, program: Program, optim: Any) -> float:
        engine = self.engine
        batch = engine.next_batch(replace(program, is_read_only=True))
        return self._by_engine(program, lambda: engine.loss(engine.estimate(batch)))

    def explain(self, program: Program, optim: Any) -> Report:
        batch = self.engine.next_batch(program)
        return self._by_engine(program, lambda: explain_adopted(self.engine.plan(batch)))
