"""How far each latent of a large product steps, from its clocks."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.fitting.updates.products.memory import Clocks, PartState
from pyro_cvi.fitting.updates.products.pulls import PartPull
from pyro_cvi.fitting.updates.state import StepState
from pyro_cvi.messages.products.parts import Part

# For so many first steps the factors grow from their start, and their curvature changes quickly.
GROWING = 5
_MOMENTUM = 0.9
_CONCENTRATION_RATE = 0.5
# A visit to a row has little noise and no momentum, so it counts as only this much of a tick.
_TICKS_PER_VISIT = 0.3
# A concentration may rise by the first factor in a step while the factors grow, and then by the
# second. One wild draw would otherwise narrow a coordinate for many steps.
_MOST_GROWTH_AT_FIRST, _MOST_GROWTH = 10.0, 3.0


class Rates(NamedTuple):
    """The rates of the L latents of a part."""

    locations: Tensor  # (L,), as a share of Newton's step
    concentrations: Tensor  # (L,), β
    momentum: float  # the most that any coordinate has
    most_growth: float  # the factor by which a concentration may rise


def clocks_after(
    part: Part, old: PartState | None, pull: PartPull, age: int, batches: float
) -> tuple[Clocks, Clocks]:
    """Return the clocks of a part's locations and of its concentrations, after this pull.

    The rows of a local part are others in each step, so its clocks count the visits to a row. A
    visit comes once in so many ``batches``, and the other latents must not come to rest sooner.
    """
    if old is None:
        visits = age / pull.gradient.new_tensor(part.batches)
        return Clocks.started(_TICKS_PER_VISIT * visits), Clocks.started(visits)
    slopes = list(part.split(pull.gradient * old.shift))
    growths = list(map(torch.mul, pull.growths, old.log_times))
    tick = 1 / batches
    return old.location_clocks.after(slopes, tick), old.concentration_clocks.after(growths, tick)


def rates_of(part: Part, clocks: tuple[Clocks, Clocks], state: StepState, scale: float) -> Rates:
    """Return a part's rates, where one row of the batch stands for ``scale`` rows."""
    memory, ceiling = state.products, state.schedule.ceiling
    # The rivals of a batch's own rows have heard from few of them in this step, and hardly move.
    shares = [1.0 if part.is_local else 1 / max(2, role.rivals) for role in part.roles]
    locations = clocks[0].rates * clocks[0].ticks.new_tensor(shares) * (memory.boldness * ceiling)
    # Momentum multiplies the noise, which grows with the scale. It builds up as Nesterov's does.
    momentum = min(1 - (1 - _MOMENTUM) * scale, memory.run / (memory.run + 3))
    return Rates(
        locations,
        clocks[1].rates * (_CONCENTRATION_RATE * ceiling),
        0.0 if part.is_local else max(0.0, momentum),
        _MOST_GROWTH_AT_FIRST if memory.age <= GROWING * scale else _MOST_GROWTH,
    )
