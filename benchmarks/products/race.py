"""One model: tune SVI, and then time the swap in units of SVI's step."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.optim import ClippedAdam

from benchmarks.products.models import Model
from pyro_cvi import CVI

STEPS = 3000  # of SVI, over which its rate falls to the share below
_LAST_RATE = 0.02
_RATES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
TOLERANCE = 5e-4  # a loss within this share of SVI's last has reached it
_PARTICLES = 100  # of a judged loss
_JUDGED_EVERY = 5  # calls
_PRICED_CALLS = range(10, 40)  # which all step, and do no more analysis


class Run:
    """One loop under ``AutoNormal`` from its default start, with a param store of its own."""

    def __init__(self, engine: Callable[..., Any], model: Model, rate: float, seed: int) -> None:
        pyro.set_rng_seed(seed)
        self.model, self.guide = model, AutoNormal(model)
        decay = _LAST_RATE ** (1 / STEPS)
        optim = ClippedAdam({"lr": rate, "lrd": decay, "clip_norm": 1e12, "betas": (0.9, 0.99)})
        self.svi = engine(model, self.guide, optim, Trace_ELBO())
        with pyro.get_param_store().scope() as self.store:
            pass

    def step(self) -> float:
        """Take a step, and return its CPU time."""
        with pyro.get_param_store().scope(self.store):
            start = time.process_time()
            self.svi.step()
            return time.process_time() - start

    @torch.no_grad()
    def loss(self) -> float:
        """Pyro's own estimate, always on the same random numbers."""
        with pyro.get_param_store().scope(self.store), torch.random.fork_rng():
            torch.manual_seed(0)
            return Trace_ELBO(_PARTICLES).loss(self.model, self.guide)


def tuned_svi(model: Model, seed: int) -> tuple[float, float]:
    """The best first rate and its last loss. The grid grows until that rate is not at its edge."""
    losses: dict[int, float] = {}
    pending = [2, 3]
    while pending:
        for position in pending:
            run = Run(SVI, model, _RATES[position], seed)
            for _ in range(STEPS):
                run.step()
            loss = run.loss()
            losses[position] = loss if math.isfinite(loss) else math.inf
        best = min(losses, key=losses.__getitem__)
        pending = [n for n in (best - 1, best + 1) if 0 <= n < len(_RATES) and n not in losses]
    return _RATES[best], losses[best]


@dataclass
class Result:
    step_cost: float  # in SVI's steps
    calls: int | None = None  # until SVI's last loss was reached
    sooner: float = 0.0
    last_loss: float = math.nan  # after SVI's whole time


def race(model: Model, rate: float, target: float, seed: int) -> Result:
    """Run the swap for SVI's whole time. SVI steps in turn with it, and so serves as the clock."""
    clock = Run(SVI, model, rate, seed)
    clock.step()
    swap = Run(CVI, model, rate, seed)
    ours: list[float] = []
    theirs: list[float] = []
    result = Result(math.nan)
    spent = 0.0  # in SVI's steps
    while spent < STEPS:
        ours.append(swap.step())
        if result.calls is None or len(ours) < _PRICED_CALLS.stop or len(ours) % 10 == 0:
            theirs.append(clock.step())
        recent = theirs[-10:]
        spent += ours[-1] / (sum(recent) / len(recent))
        is_judged = result.calls is None and len(ours) % _JUDGED_EVERY == 0
        if is_judged and swap.loss() < target + TOLERANCE * abs(target):
            result.calls, result.sooner = len(ours), STEPS / spent
    result.step_cost = sum(ours[n] for n in _PRICED_CALLS) / sum(theirs[n] for n in _PRICED_CALLS)
    result.last_loss = swap.loss()
    return result
