"""What the engine asks of the other processes, with the answers of a process that is alone.

Every rank runs the same code, and decides only on values that have come through here. So all take
the same branches, and make the same calls in the same order.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


class Ranks:
    """The exchanges between the processes of a fit. This base class is a single process.

    Each method is collective: all ranks must call it from the same line, and get the same answer.
    """

    count = 1  # the number of ranks
    own = 0  # this process's rank

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        """Return the same object, since a copy of a fit runs in the same processes."""
        return self

    def together(self) -> contextlib.AbstractContextManager[Any]:
        """Return a context that all ranks leave alike: with an error, if any has met one."""
        return contextlib.nullcontext()

    def attempt(self, work: Callable[[], Result]) -> Result | None:
        """Return the work's result, or None on all ranks if on any the numbers were out of range.

        That is a ``ValueError``, as from a model's validation, or a failed factorization.
        """
        try:
            with self.together():
                return work()
        except (ValueError, torch.linalg.LinAlgError):
            return None

    def gathered(self, *values: float) -> list[Sequence[float]]:
        """Return, for each of the values, what all the ranks gave for it, in order of rank."""
        return [(value,) for value in values]

    def texts(self, text: str) -> list[str]:
        """Return the text of each rank, in order of rank."""
        return [text]

    def sum(self, tensor: Tensor) -> Tensor:
        """Return the elementwise sum of the ranks' tensors, which must have one shape."""
        return tensor

    def first(self, tensor: Tensor) -> Tensor:
        """Return the tensor of rank 0."""
        return tensor

    def total(self, value: float) -> float:
        """Return the sum of the ranks' numbers."""
        return sum(self.gathered(value)[0])

    def max(self, value: float) -> float:
        return max(self.gathered(value)[0])

    def any(self, value: bool) -> bool:
        return any(self.gathered(value)[0])

    def all(self, value: bool) -> bool:
        return all(self.gathered(value)[0])


ALONE = Ranks()
