"""What the engine asks of the other processes, with the answers of a process that is alone.

Every rank runs the same code, and decides only on values that have come through here. So all take
the same branches, and make the same calls in the same order.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

from torch import Tensor


class Ranks:
    count, own = 1, 0

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        """The same one, since a copy of a fit runs in the same processes."""
        return self

    def together(self) -> contextlib.AbstractContextManager[Any]:
        """A block that every rank leaves in the same way: with an error, if any has met one."""
        return contextlib.nullcontext()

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
