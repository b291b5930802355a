"""Straight-line code: a list of calls, each of which reads earlier results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyro_cvi.tracing.graph import leaves, map_nested
from pyro_cvi.utils import work


@dataclass(frozen=True, slots=True)
class Slot:
    """A placeholder for an input, or for the result of a call."""

    position: int


@dataclass(slots=True)
class Instruction:
    """A call whose arguments may hold slots. Without a ``result`` slot, it is a guard."""

    func: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Slot | None = None
    expected: Any = None  # what a guard must return
    is_needed: bool = False  # for its side effect, even if nothing reads its result
    # The (argument index, slot position) of each slot, which spares ``run`` a search for them.
    # None if some slots are nested or passed by keyword.
    places: list[tuple[int, int]] | None = field(init=False)

    def __post_init__(self) -> None:
        places = [(place, arg.position) for place, arg in enumerate(self.args) if type(arg) is Slot]
        self.places = places if len(places) == len(self.slots) else None

    @property
    def slots(self) -> list[Slot]:
        return [leaf for leaf in leaves((self.args, self.kwargs)) if type(leaf) is Slot]


class GuardError(Exception):
    """The inputs do not give the values that the code was recorded for."""


class Instructions:
    """A list of calls and guards that can be run again on other inputs.

    Inputs may be declared at any time, and are passed to ``run`` in that order.
    """

    def __init__(self) -> None:
        self._calls: list[Instruction] = []
        self._inputs: dict[Slot, None] = {}
        self._slot_count = 0

    def __len__(self) -> int:
        return len(self._calls)

    def _new_slot(self) -> Slot:
        self._slot_count += 1
        return Slot(self._slot_count - 1)

    def new_input(self) -> Slot:
        slot = self._new_slot()
        self._inputs[slot] = None
        return slot

    def is_input(self, slot: Slot) -> bool:
        return slot in self._inputs

    def append(self, instruction: Instruction) -> None:
        self._calls.append(instruction)

    def add(
        self,
        func: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any] | None = None,
        is_needed: bool = False,
    ) -> Slot:
        """Append a call, and return the slot of its result."""
        slot = self._new_slot()
        self.append(Instruction(func, args, kwargs or {}, slot, is_needed=is_needed))
        return slot

    def prune(self, output: Slot) -> None:
        """Drop the calls on which no guard, side effect or ``output`` depends."""
        needed = {output}
        kept = []
        for call in reversed(self._calls):
            if call.result is None or call.is_needed or call.result in needed:
                needed.update(call.slots)
                kept.append(call)
        self._calls = kept[::-1]

    def run(self, inputs: Sequence[Any], output: Slot) -> Any:
        """Run the calls on ``inputs``, and return the value of the ``output`` slot.

        Raises ``GuardError`` if a guard fails.
        """
        work.add(1.5 * len(self._calls))
        values: list[Any] = [None] * self._slot_count
        for slot, value in zip(self._inputs, inputs, strict=True):
            values[slot.position] = value

        def read(leaf: Any) -> Any:
            return values[leaf.position] if type(leaf) is Slot else leaf

        for call in self._calls:
            if call.places is None:
                result = call.func(*map_nested(read, call.args), **map_nested(read, call.kwargs))
            else:
                args = list(call.args)
                for place, position in call.places:
                    args[place] = values[position]
                result = call.func(*args, **call.kwargs)
            if call.result is not None:
                values[call.result.position] = result
            elif result != call.expected:
                raise GuardError(f"{call.func} gives {result!r:.40}")
        return values[output.position]
