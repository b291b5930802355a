"""The work that a loop of steps may have done so far, in units of SVI's step.

A loop of fixed length cannot end sooner because q has converged. So each call earns a little more
than one unit, and the engine steps only while that pays for it. At other calls q rests, which costs
less than SVI's step and so saves up for the next.
"""

import random
from dataclasses import dataclass, field

# Beyond SVI's own work, the loop may take this many steps' worth, or this share if that is more.
_OVERDRAFT, _SURPLUS = 30.0, 0.08
# Loops are taken to have at least this many steps, so later rests can repay earlier work.
_SHORTEST_LOOP = 300
# What a step spends on getting its plan varies, as checks and recordings fall due and as a resumed
# fit analyses the program again. So that a resumed fit keeps the same pace, steps are charged the
# least in a window, which is looked at only once in each period.
_WINDOW, _PERIOD = 7, 10
_USUAL_PLANNING = 1.0  # charged until the first window is full
# On the first step's planning, if other inputs will follow. It pays for what those charges omit.
_PREPAID = 1.5


@dataclass
class Allowance:
    """The account of one loop. Checkpoints hold its fields by name."""

    calls: int = 0
    spent: float = 0.0
    on_engine: float = 0.0  # the part of that which the engine's steps took
    step_price: float = 0.0  # of the engine's last step
    rest_price: float = 1.0
    # The share of the savings of future rests that may be spent now. It is small if the engine
    # may yet have to give way to SVI's steps, which save nothing.
    trust: float = 0.0
    steps: int = 0  # of the engine
    planning: list[float] = field(default_factory=list)  # in the latest of those
    planning_price: float = _USUAL_PLANNING
    next_call: int = 0  # the earliest at which the engine may step again
    due_call: int = 0  # the latest, whatever the account says; zero if there is none
    grant: float = 0.0  # added to the overdraft

    @property
    def limit(self) -> float:
        """The most that may have been spent when the present call returns."""
        savings = max(0, _SHORTEST_LOOP - self.calls) * (1 - self.rest_price)
        overdraft = max(_OVERDRAFT + self.grant, _SURPLUS * self.calls)
        return self.calls + overdraft + self.trust * savings

    @property
    def can_step(self) -> bool:
        """Whether the account covers a step, and a margin that differs from one step to the next.

        Steps at even intervals could fall into time with a cycle of batches, and miss most of them.
        """
        if 0 < self.due_call <= self.calls:
            return True
        margin = random.Random(self.steps).uniform(-1, 1) * self.step_price
        return self.calls >= self.next_call and self.spent + self.step_price + margin <= self.limit

    @property
    def calls_per_step(self) -> float:
        """How far apart the engine's steps will be in the long run."""
        return (self.step_price - self.rest_price) / (1 + _SURPLUS - self.rest_price)

    def charge_step(self, planning: float, updating: float, is_one_of_many: bool) -> None:
        """Pay for one step of the engine, whose program may be analysed again for other inputs."""
        self.steps += 1
        self.planning = [*self.planning[1 - _WINDOW :], planning]
        if self.steps % _PERIOD == _WINDOW:
            self.planning_price = min(self.planning)
        self.step_price = self.planning_price + updating
        charge = self.step_price
        if self.steps == 1:
            charge += planning * (_PREPAID if is_one_of_many else 1)
        self.spent += charge
        self.on_engine += charge
