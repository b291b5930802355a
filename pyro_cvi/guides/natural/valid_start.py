"""Other values at which to run a model that is invalid at the usual start."""

from collections.abc import Iterator

import torch
from pyro.infer.autoguide import init_to_median, init_to_sample, init_to_uniform

from pyro_cvi.guides.natural.prototype import Prototype, run_prototype
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.randomness import random_state, set_random_state

# Each try costs one run of the model, so only a few of each kind are made.
_PRIOR_TRIES = 8
_UNIFORM_TRIES = 16
# The first start is that of Pyro's autoguides. Then come draws from the prior, and then Stan's.
_STRATEGIES = (
    init_to_median,
    *[init_to_sample] * _PRIOR_TRIES,
    *[init_to_uniform] * _UNIFORM_TRIES,
)


def other_prototypes(program: Program) -> Iterator[Prototype]:
    """Yield the prototype of each random start at which the model runs without an error.

    Torch's generators are left as they were. A program on several ranks gets no other starts.
    """
    if program.ranks.count != 1:
        return
    for seed, strategy in enumerate(_STRATEGIES):
        saved_random_state = random_state()
        try:
            torch.default_generator.manual_seed(seed)
            prototype = run_prototype(program, strategy)
        except (ValueError, RuntimeError):
            continue
        finally:
            set_random_state(saved_random_state)
        yield prototype
