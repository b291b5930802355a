"""The state of torch's generators, by which a run is seen to be random, or is undone."""

import torch
from torch import Tensor


def random_state() -> list[Tensor]:
    states = [torch.get_rng_state()]
    return states + torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else states


def has_drawn(since: list[Tensor]) -> bool:
    return not all(map(torch.equal, since, random_state()))


def set_random_state(states: list[Tensor]) -> None:
    torch.set_rng_state(states[0])
    if len(states) > 1:
        torch.cuda.set_rng_state_all(states[1:])
