"""A function of a row's predictors, as a list of calls with each row's data bound into it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.tracing.graph import map_call, map_nested
from pyro_cvi.tracing.operations import Function


@dataclass(frozen=True)
class Ref:
    """The result of an earlier step."""

    step: int


POINTS = Ref(-1)


class _Call(NamedTuple):
    func: Function
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


@dataclass(eq=False)
class RowProgram:
    """Rows lie along the last axis of every value. Data that they share has size one there."""

    steps: list[_Call | Tensor] = field(default_factory=list)
    result: Ref = POINTS

    def constant(self, value: Tensor) -> Ref:
        self.steps.append(value)
        return Ref(len(self.steps) - 1)

    def call(self, func: Function, *args: Any, **kwargs: Any) -> Ref:
        self.steps.append(_Call(func, args, kwargs))
        return Ref(len(self.steps) - 1)

    def include(self, other: "RowProgram", points: Ref) -> Ref:
        """Append another program's steps, with ``points`` for its points."""
        start = len(self.steps)

        def moved(leaf: Any) -> Any:
            if not isinstance(leaf, Ref):
                return leaf
            return points if leaf == POINTS else Ref(start + leaf.step)

        for step in other.steps:
            self.steps.append(
                step if isinstance(step, Tensor) else _Call(step.func, *map_nested(moved, step[1:]))
            )
        return moved(other.result)

    def __call__(self, points: Tensor, rows: slice | Tensor) -> Tensor:
        """From the ``(P, n)`` or ``(P, E, n)`` points of n rows to ``(P, n)`` values."""
        values: list[Tensor] = []

        def substitute(leaf: Any) -> Any:
            if not isinstance(leaf, Ref):
                return leaf
            return points if leaf.step == POINTS.step else values[leaf.step]

        for step in self.steps:
            if isinstance(step, Tensor):
                values.append(step[..., rows] if step.dim() and step.shape[-1] > 1 else step)
            else:
                args, kwargs = map_call(substitute, step.args, step.kwargs)
                values.append(step.func(*args, **kwargs))
        return substitute(self.result).to(points.dtype).expand(len(points), points.shape[-1])

    @property
    def signature(self) -> Hashable:
        """Equal for programs that differ only in their data."""
        return self.result, *(
            (step.shape[:-1], step.dtype)
            if isinstance(step, Tensor)
            else (step.func, repr(step[1:]))
            for step in self.steps
        )

    @staticmethod
    def joined(programs: Sequence["RowProgram"], rows: Sequence[int]) -> "RowProgram":
        """One program for the rows of all, which have one signature."""

        def join(steps: Sequence[Any]) -> _Call | Tensor:
            if not isinstance(steps[0], Tensor):
                return steps[0]
            each = zip(steps, rows, strict=True)
            return torch.cat([data.expand(*data.shape[:-1], count) for data, count in each], -1)

        columns = zip(*(program.steps for program in programs), strict=True)
        return RowProgram(list(map(join, columns)), programs[0].result)
