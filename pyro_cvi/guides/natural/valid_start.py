"""Other values at which to run a model that is invalid at the usual start."""

from collections.abc import Iterator

import torch
from pyro.infer.autoguide import init_to_median, init_to_sample, init_to_uniform

from pyro_cvi.guides.natural.prototype import Prototype, run_prototype
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.randomness import random_state, set_random_state

# As Pyro's autoguides start, then from the prior, and then as Stan starts.
_STRATEGIES = (init_to_median, *[init_to_sample] * 8, *[init_to_uniform] * 16)


def other_prototypes(program: Program) -> Iterator[Prototype]:
    """Runs from random starts, which leave torch's generators as they were."""
    for seed, strategy in enumerate(_STRATEGIES if program.ranks.count == 1 else ()):
        numbers = random_state()
        try:
            torch.default_generator.manual_seed(seed)
            prototype = run_prototype(program, strategy)
        except (ValueError, RuntimeError):
            continue
        finally:
            set_random_state(numbers)
        yield prototype
