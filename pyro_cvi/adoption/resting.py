"""Steps of the optimizer alone, while the adopted sites rest.

Where an encoder or a kernel learns slowly through noise, those sites soon only track it. Updating
them in one step of a few keeps the cost near SVI's.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from pyro_cvi.adoption.joint import run_of
from pyro_cvi.adoption.plain import Plain, forget_gradients
from pyro_cvi.adoption.sites import leaves_of
from pyro_cvi.learning.learner import apply_optim
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.trace import Trace

_FIRST_STEPS, _RESTS = 50, 4


@dataclass
class Resting:
    plain: Plain
    leaves: list[Tensor]
    remaining: int = _RESTS

    @staticmethod
    def after(trace: Trace, steps: int, plain: Plain) -> "Resting | None":
        run = run_of(trace)
        is_tracking = trace.parameters and run.is_random and (run.draws or run.shared)
        if steps <= _FIRST_STEPS or not is_tracking:
            return None
        return Resting(plain, leaves_of(run.readings.values()))

    def step(self, program: Program, optim: Any) -> float | None:
        """None once the rest is over."""
        if not self.remaining or optim is None:
            return None
        loss, leaves = self.plain.differentiate(program)
        forget_gradients(self.leaves)
        own = set(map(id, self.leaves))
        apply_optim(optim, [leaf for leaf in leaves.values() if id(leaf) not in own])
        self.remaining -= 1
        return loss
