"""The state of torch's generators, by which a run is seen to be random, or is undone."""

import torch
from torch import Tensor


def random_state() -> list[Tensor]:
    """Return the state of the CPU's generator, then those of the GPUs' if CUDA is in use."""
    states = [torch.get_rng_state()]
    if torch.cuda.is_initialized():
        states += torch.cuda.get_rng_state_all()
    return states


def has_drawn(since: list[Tensor]) -> bool:
    """Whether the state of any generator differs from the earlier ``random_state()``."""
    return not all(map(torch.equal, since, random_state()))


def set_random_state(states: list[Tensor]) -> None:
    """Restore the generators to a state that ``random_state`` returned."""
    torch.set_rng_state(states[0])
    if len(states) > 1:
        torch.cuda.set_rng_state_all(states[1:])
