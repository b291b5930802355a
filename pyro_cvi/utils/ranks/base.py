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
    count, own = 1, 0

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        """The same one, since a copy of a fit runs in the same processes."""
        return self

    def together(self) -> contextlib.AbstractContextManager[Any]:
        """A block that every rank leaves in the same way: with an error, if any has met one."""
        return contextlib.nullcontext()

    def attempt(self, work: Callable[[], Result]) -> Result | None:
        """The result of the work, or None on all ranks if on any the numbers were out of range.

        That is a ``ValueError``, as from a model's validation, or a failed factorization.
        """
        try:
            with self.together():
                return work()
        except (ValueError, torch.linalg.LinAlgError):
            return None

    def gathered(self, *values: float) -> list[Sequence[float]]:
        """Each value, from all the ranks in order."""
        return [(value,) for value in values]

    def texts(self, text: str) -> list[str]:
        return [text]

    def sum(self, tensor: Tensor) -> Tensor:
        return tensor

    def first(self, tensor: Tensor) -> Tensor:
        """That of rank 0."""
        return tensor

    def total(self, value: float) -> float:
        return sum(self.gathered(value)[0])

    def max(self, value: float) -> float:
        return max(self.gathered(value)[0])

    def any(self, value: bool) -> bool:
        return any(self.gathered(value)[0])

    def all(self, value: bool) -> bool:
        return all(self.gathered(value)[0])


ALONE = Ranks()
