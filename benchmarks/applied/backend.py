"""What a model may ask of a library, so that one definition serves both Pyro and NumPyro."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

Array = Any
Distribution = Any
Arrays = dict[str, Array]


@dataclass(frozen=True)
class Backend:
    """A library's primitives, and the few operations that the two libraries spell differently.

    ``xp`` is ``torch`` or ``jax.numpy``. ``window_sums(x, width)`` sums each run of ``width``
    neighbours. ``scan(step, start, inputs)`` stacks ``start`` and each state that
    ``step(state, input)`` makes of the one before, where ``inputs`` is an array or a range.

    The two chains take ``(transition, emission, y)`` and observe ``y`` under a hidden Markov
    model whose first state is uniform. ``emission(state)`` is the distribution of an observation,
    and is batched if ``state`` is a slice. Under Pyro, ``enumerated_chain`` has a site for each
    state, and ``collapsed_chain`` has none.
    """

    sample: Callable[..., Array]
    plate: Callable[..., Any]
    factor: Callable[[str, Array], None]
    deterministic: Callable[[str, Array], Array]
    dist: ModuleType
    xp: ModuleType
    logit: Callable[[Array], Array]
    rsqrt: Callable[[Array], Array]
    window_sums: Callable[[Array, int], Array]
    scan: Callable[[Callable[[Array, Array], Array], Array, Array], Array]
    enumerated_chain: Callable[[Array, Callable[[Array], Distribution], Array], None]
    collapsed_chain: Callable[[Array, Callable[[Array], Distribution], Array], None]

    def vector(self, name: str, prior: Distribution, size: int) -> Array:
        """Sample one site whose event is ``size`` independent draws of a scalar prior."""
        return self.sample(name, prior.expand([size]).to_event(1))

    def observe(self, rows: str, likelihood: Distribution, y: Array) -> None:
        """Observe the site "y" in a plate that is named ``rows``."""
        with self.plate(rows, len(y)):
            self.sample("y", likelihood, obs=y)


Model = Callable[[Backend, Arrays], Arrays]
