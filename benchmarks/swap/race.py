"""Run SVI or CVI on a program, and find when its loss came to stay below a target."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pyro
import torch
from pyro.infer import SVI
from torch import Tensor

from benchmarks.swap.case import Case
from pyro_cvi import CVI

DECAY = 0.02  # of the learning rate over a run
_STILL = 50  # steps with one loss, after which a run has ended
_TURN = 20  # steps of one contender in a row, in an unchanged loop
_GROWTH = 1.2  # of the steps from one checkpoint to the next


@dataclass
class Checkpoint:
    steps: int
    seconds: float
    parameters: list[tuple[Tensor, Tensor]]
    losses: Tensor | None = None


@dataclass
class Run:
    case: Case
    rate: float
    steps: int
    store: Any = None
    checkpoints: list[Checkpoint] = field(default_factory=list)

    @torch.no_grad()
    def losses(self, number: int = -1) -> Tensor:
        """The program's own loss on each of the same draws."""
        point, case = self.checkpoints[number], self.case
        if point.losses is None:
            for leaf, value in point.parameters:
                leaf.copy_(value)
            args, found = case.judged_on or case.args, []
            with pyro.get_param_store().scope(self.store), pyro.validation_enabled(False):
                for seed in range(case.draws):
                    torch.manual_seed(seed)
                    found.append(float(case.loss.loss(case.model, case.guide, *args)))
            point.losses = torch.tensor(found, dtype=torch.float64).nan_to_num(math.inf)
        return point.losses

    @property
    def final(self) -> float:
        return float(self.losses().mean()) if self.checkpoints else math.inf

    def arrival(self, target: float) -> Checkpoint | None:
        """The first checkpoint from which on the loss is at most the target, by bisection."""
        if not self.final <= target:
            return None
        low, high = 0, len(self.checkpoints) - 1
        while low < high:
            middle = (low + high) // 2
            stays = all(self.losses(n).mean() <= target for n in (middle, middle + 1))
            low, high = (low, middle) if stays else (middle + 1, high)
        return self.checkpoints[high]


def _built(kind: Any, case: Case, rate: float, steps: int) -> Any:
    optim = pyro.optim.ClippedAdam({"lr": rate, "lrd": DECAY ** (1 / steps), "clip_norm": 1e9})
    return kind(case.model, case.guide, optim, case.loss)


def unchanged_loop(make: Callable[[], Case], rate: float, steps: int) -> float:
    """CVI's time for a loop of fixed length, over SVI's. The two take turns, on Pyro's defaults."""
    sides = []
    for kind in (SVI, CVI):
        pyro.set_rng_seed(0)
        with pyro.get_param_store().scope() as store:
            case = make()
            sides.append((_built(kind, case, rate, steps), case, store))
    seconds = [0.0, 0.0]
    for _ in range(steps // _TURN):
        for side, (inference, case, store) in enumerate(sides):
            with pyro.get_param_store().scope(store), warnings.catch_warnings(action="ignore"):
                start = time.perf_counter()
                for _ in range(_TURN):
                    inference.step(*case.args)
                seconds[side] += time.perf_counter() - start
    return seconds[1] / seconds[0]


def run(
    make: Callable[[], Case], kind: Any, rate: float, steps: int, limit: float = math.inf
) -> Run:
    """At most ``steps`` steps and ``limit`` seconds, without validation and checkpoints' time."""
    pyro.set_rng_seed(0)
    with pyro.get_param_store().scope() as store, pyro.validation_enabled(False):
        result = Run(case := make(), rate, steps, store)
        inference, seconds, due = _built(kind, case, rate, steps), 0.0, 1.0
        last, still = math.inf, 0
        for step in range(1, steps + 1):
            start = time.perf_counter()
            try:
                with warnings.catch_warnings(action="ignore"):
                    loss = inference.step(*case.args)
            except torch.linalg.LinAlgError:
                loss = math.nan
            seconds += time.perf_counter() - start
            if math.isnan(loss):
                return Run(case, rate, steps)
            still = still + 1 if abs(loss - last) < 1e-9 * abs(loss) else 0
            last, is_over = loss, seconds > limit or still >= _STILL or step == steps
            if step >= due or is_over:
                leaves = (leaf for _, leaf in pyro.get_param_store().named_parameters())
                saved = [(leaf, leaf.detach().clone()) for leaf in leaves]
                result.checkpoints.append(Checkpoint(step, seconds, saved))
                due = step * _GROWTH
            if is_over:
                break
    return result
