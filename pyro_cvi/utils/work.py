"""Count work, so that choices between methods depend on no clock and a seed gives one result.

The unit is one *operation*: a call of torch on small tensors, with the Python around it. Larger
tensors add operations in proportion to their elements, and matrix products to their
multiplications. A run of the user's program is counted apart, since we see only part of its work.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

# The elements that a simple function maps, and the multiplications that a matrix product does, in
# the time of one operation. These are one CPU core's. On a GPU both are far larger, so there we
# overrate every method that trades calls for arithmetic, and err towards SVI.
_ELEMENTS_PER_OPERATION = 3000
_PRODUCTS_PER_OPERATION = 50_000


@dataclass
class Work:
    operations: float = 0.0
    runs: float = 0.0  # one is a run of the guide and the model, with its backward pass


_counting: ContextVar[Work | None] = ContextVar("work", default=None)


def operations(calls: float = 0.0, elements: float = 0.0, products: float = 0.0) -> float:
    """The work of so many calls, which map so many elements and do so many multiplications."""
    return calls + elements / _ELEMENTS_PER_OPERATION + products / _PRODUCTS_PER_OPERATION


def add(calls: float = 0.0, elements: float = 0.0, products: float = 0.0) -> None:
    """Note some work, if anything is counting."""
    total = _counting.get()
    if total is not None:
        total.operations += operations(calls, elements, products)


def add_runs(runs: float) -> None:
    """Note some runs of the user's program, if anything is counting."""
    total = _counting.get()
    if total is not None:
        total.runs += runs


@contextlib.contextmanager
def counted() -> Iterator[Work]:
    """Count the work within the context. No enclosing count sees it."""
    total = Work()
    token = _counting.set(total)
    try:
        yield total
    finally:
        _counting.reset(token)
