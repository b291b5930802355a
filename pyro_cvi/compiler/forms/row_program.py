"""A function of a row's predictors, as a list of calls with each row's data bound into it."""

from collections.abc import Container, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.tracing.graph import leaves, map_call, map_nested
from pyro_cvi.tracing.operations import Function
from pyro_cvi.utils import work


@dataclass(frozen=True)
class Ref:
    """A reference to the result of an earlier step of a program."""

    step: int


POINTS = Ref(-1)  # refers to the program's input
_CALLS = 45  # of the quadrature around one evaluation, as ``work`` counts them


class _Call(NamedTuple):
    func: Function
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


@dataclass(eq=False)
class RowProgram:
    """A list of steps, each a constant or a call, that maps predictors to each row's value.

    Rows lie along the last axis of every value. Data that they share has size one there.
    """

    steps: list[_Call | Tensor] = field(default_factory=list)
    result: Ref = POINTS

    def constant(self, value: Tensor) -> Ref:
        self.steps.append(value)
        return Ref(len(self.steps) - 1)

    def call(self, func: Function, *args: Any, **kwargs: Any) -> Ref:
        self.steps.append(_Call(func, args, kwargs))
        return Ref(len(self.steps) - 1)

    def include(self, other: "RowProgram", points: Ref) -> Ref:
        """Append another program's steps with ``points`` as their input, and return its result."""
        start = len(self.steps)

        def moved(leaf: Any) -> Any:
            if not isinstance(leaf, Ref):
                return leaf
            return points if leaf == POINTS else Ref(start + leaf.step)

        for step in other.steps:
            if isinstance(step, Tensor):
                self.steps.append(step)
            else:
                args, kwargs = map_nested(moved, (step.args, step.kwargs))
                self.steps.append(_Call(step.func, args, kwargs))
        return moved(other.result)

    def _needed(self, result: Ref, known: Container[Ref]) -> list[Ref]:
        """Return in order the steps that ``result`` needs, beyond the ``known`` ones."""
        needed = {result}
        for place in range(result.step, -1, -1):
            step = self.steps[place]
            if Ref(place) in needed and Ref(place) not in known and not isinstance(step, Tensor):
                needed.update(leaf for leaf in leaves(step[1:]) if isinstance(leaf, Ref))
        return [Ref(step) for step in sorted(x.step for x in needed - {POINTS} if x not in known)]

    def readers_of_points(self, result: Ref, without: Ref) -> dict[Ref, _Call]:
        """Return the calls by which ``result`` reads the input, other than through ``without``."""
        steps = ((ref, self.steps[ref.step]) for ref in self._needed(result, {without}))
        return {
            ref: step
            for ref, step in steps
            if not isinstance(step, Tensor)
            and any(isinstance(leaf, Ref) and leaf == POINTS for leaf in step.args)
        }

    def include_part(self, other: "RowProgram", result: Ref, known: Mapping[Ref, Ref]) -> Ref:
        """Append the steps that another program needs for ``result``, and return the last.

        ``known`` gives the steps of this program that take the place of some of the other's.
        """
        places = {POINTS: POINTS, **known}
        for ref in other._needed(result, known):
            step = other.steps[ref.step]
            if isinstance(step, Tensor):
                places[ref] = self.constant(step)
            else:
                args, kwargs = map_nested(
                    lambda leaf: places[leaf] if isinstance(leaf, Ref) else leaf, step[1:]
                )
                places[ref] = self.call(step.func, *args, **kwargs)
        return places[result]

    def __call__(self, points: Tensor, rows: slice | Tensor) -> Tensor:
        """Return the ``(P, n)`` values at P points of the n rows that ``rows`` selects.

        ``points`` has shape ``(P, n)`` for one predictor, or ``(P, E, n)`` for E of them.
        """
        if points.dim() == 2:  # a cubature counts its own work
            work.add(_CALLS + len(self.steps), 3 * points.numel() * (2 + len(self.steps)))
        return self.values(points, rows).to(points.dtype).expand(len(points), points.shape[-1])

    def values(self, points: Tensor, rows: slice | Tensor) -> Tensor:
        """Return the result as its step leaves it, in a shape that broadcasts to ``(P, n)``."""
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
        return substitute(self.result)

    @property
    def signature(self) -> Hashable:
        """A key that is equal for programs that differ only in their data."""
        keys: list[Hashable] = []
        for step in self.steps:
            if isinstance(step, Tensor):
                keys.append((step.shape[:-1], step.dtype))
            else:
                keys.append((step.func, repr(step[1:])))
        return self.result, *keys

    @staticmethod
    def joined(programs: Sequence["RowProgram"], rows: Sequence[int]) -> "RowProgram":
        """Concatenate the rows of programs with one signature. ``rows`` says how many each has."""

        def join(steps: Sequence[Any]) -> _Call | Tensor:
            if not isinstance(steps[0], Tensor):
                return steps[0]
            pairs = zip(steps, rows, strict=True)
            return torch.cat([data.expand(*data.shape[:-1], count) for data, count in pairs], -1)

        columns = zip(*(program.steps for program in programs), strict=True)
        return RowProgram(list(map(join, columns)), programs[0].result)
