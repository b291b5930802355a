"""Steps of the optimizer alone, while the adopted sites rest.

Where an encoder or a kernel learns slowly through noise, those sites soon only track it. Updating
them in one step of a few keeps the cost near SVI's.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from pyro_cvi.fitting.hyperparameters.learner import apply_optim
from pyro_cvi.guides.custom.joint import run_of
from pyro_cvi.guides.custom.sites import leaves_of
from pyro_cvi.guides.custom.svi_fallback import SVIFallback, forget_gradients
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.trace import Trace

_FIRST_STEPS = 50
_BESIDE_AN_ENCODER, _BESIDE_A_KERNEL = 4, 1  # a GP's q must keep up with its inducing points


@dataclass
class OptimizerOnlySteps:
    plain: SVIFallback
    leaves: list[Tensor]
    remaining: int

    @staticmethod
    def after(trace: Trace, steps: int, plain: SVIFallback) -> "OptimizerOnlySteps | None":
        run = run_of(trace)
        is_tracking = trace.parameters and run.is_random and (run.draws or run.shared)
        if steps <= _FIRST_STEPS or not is_tracking or run.held:
            return None
        rests = _BESIDE_A_KERNEL if run.shared else _BESIDE_AN_ENCODER
        return OptimizerOnlySteps(plain, leaves_of(run.readings.values()), rests)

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
