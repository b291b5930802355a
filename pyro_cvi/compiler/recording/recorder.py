"""Record the tensor operations of one analysis, so that they can be repeated on other inputs.

The rules of the analysis compute eagerly. While they run, every torch call on a tensor that derives
from an input is noted as an instruction. A value that they read into Python becomes a guard: a
repetition is valid only if it reads the same value.

The rules drop zeros, ones and repeats, and a parameter may start at such a value by chance. So they
see a stand-in for each learnable input, which is moved off every coincidence. The stand-ins decide
only the structure. Each instruction that computes a number from one has an exact twin, and the
results are made of the twins.
"""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, wrap_torch_function

from pyro_cvi.compiler.recording.instructions import Instruction, Instructions, Slot
from pyro_cvi.tracing.graph import leaves, map_nested
from pyro_cvi.tracing.operations import Function, functions, name_of
from pyro_cvi.tracing.symbolic import Symbolic

# What these return follows from the inputs' shapes, strides and types.
_METADATA = functions(
    """shape size dim ndim numel __len__ dtype device layout requires_grad stride is_contiguous
    is_floating_point is_complex is_inference itemsize element_size __hash__ result_type
    ndimension nelement is_cpu is_cuda is_sparse is_leaf grad_fn _base _version untyped_storage"""
)
# These take only a shape, a type and a device from their first argument.
_TEMPLATED = functions("zeros_like ones_like full_like new_zeros new_ones new_full new_tensor")
# The shapes that these return depend on the inputs' values, and so need a guard.
_SHAPED_BY_VALUES = functions(
    "nonzero argwhere masked_select unique unique_consecutive bincount repeat_interleave"
)
_AUGMENTED = functions("__setitem__ __iadd__ __isub__ __imul__ __itruediv__ __iand__ __ior__")
_SUBSCRIPTS = functions("__getitem__ __setitem__")
_GUARDABLE = (bool, int, float, list)  # the Python values that a guard can compare
# A stand-in's relative shift: far above the rounding of float64, and far below any real difference.
_NUDGE = 1e-11
# The least shift in units of the type's machine epsilon, so that it is not rounded away in float32.
_MIN_NUDGE_EPSILONS = 4

_active: ContextVar["Recorder | None"] = ContextVar("recorder", default=None)


def _nudged(value: Tensor) -> Tensor:
    """Shift each element by a tiny relative amount of its own, or by an absolute one if it is zero.

    The amounts follow the fractional parts of i √2, which differ for every i and need no random
    draws.
    """
    steps = torch.arange(value.numel(), dtype=value.dtype, device=value.device).view_as(value)
    least = max(_NUDGE, _MIN_NUDGE_EPSILONS * torch.finfo(value.dtype).eps)
    nudge = (1 + (steps * math.sqrt(2)).frac()) * least
    size = value.detach().nan_to_num(0.0, 0.0, 0.0)
    return value + nudge * torch.where(size == 0, 1.0, size)


@wrap_torch_function(lambda value: (value,))
def stand_in(value: Tensor) -> Tensor:
    """Return the value as the rules should see it: if learnable, without zeros, ones or repeats."""
    return _nudged(value) if value.requires_grad else value


def changes_between_calls(tensor: Tensor) -> bool:
    """Return whether a recording is under way and the tensor derives from data that changes."""
    recorder = _active.get()
    return recorder is not None and recorder.is_changing(tensor)


@contextlib.contextmanager
def unrecorded() -> Iterator[None]:
    """Pause the active recorder, if there is one, within the context.

    Use it for a look at values that affects only the speed of a plan, and so needs no guard.
    """
    recorder = _active.get()
    if recorder is None or recorder.is_paused:
        yield
        return
    recorder.is_paused = True
    try:
        yield
    finally:
        recorder.is_paused = False


@dataclass
class _Origin:
    """Where a tensor of the analysis is found in a repetition."""

    tensor: Tensor  # kept alive, so that its identity is not reused
    seen: Slot  # the value that the rules saw
    exact: Slot  # the same slot, unless that value derives from a stand-in
    inputs: int  # a bit for each input that it depends on


def _is_in_place(func: Function) -> bool:
    return func in _AUGMENTED or name_of(func).endswith("_")


def _without_gradient(func: Function) -> Function:
    """Wrap a function so that it always runs under ``torch.no_grad``."""
    return torch.no_grad()(lambda *args, **kwargs: func(*args, **kwargs))


class Recorder(TorchFunctionMode):
    """Records every torch call on tensors that derive from ``inputs``, as ``instructions``.

    The inputs at the ``changing`` positions are data that differs from call to call. Anything that
    could not be repeated sets ``obstacle`` and ends the recording, while the analysis goes on.
    """

    def __init__(self, inputs: Sequence[Tensor], changing: Collection[int] = ()) -> None:
        super().__init__()
        self.instructions = Instructions()
        self.obstacle: str | None = None  # why the recording cannot be repeated, if it cannot
        self.has_stand_ins = False
        self.is_paused = False
        self._changing = sum(1 << position for position in changing)
        self._origins: dict[int, _Origin] = {}
        # The constant tensors that instructions hold, each with its version at the time of use.
        self._constants: list[tuple[Tensor, int]] = []
        self._has_gradients = torch.is_grad_enabled()
        for position, tensor in enumerate(inputs):
            slot = self.instructions.new_input()
            self._origins[id(tensor)] = _Origin(tensor, slot, slot, 1 << position)

    def record(self, analysis: Callable[[], Any]) -> Any:
        """Run the analysis while recording it, and return its result."""
        token = _active.set(self)
        try:
            with self:
                result = analysis()
        finally:
            _active.reset(token)
        if any(tensor._version != version for tensor, version in self._constants):
            self.obstacle = "a constant is edited after its use"
        return result

    def is_changing(self, tensor: Tensor) -> bool:
        """Return whether the tensor derives from an input that differs from call to call."""
        origin = self._origins.get(id(tensor))
        return origin is not None and bool(origin.inputs & self._changing)

    def exact_slot(self, tensor: Tensor) -> Slot | None:
        """Return the slot of the tensor's exact value, or None if it depends on no input."""
        origin = self._origin_of(tensor)
        return None if origin is None else origin.exact

    def _origin_of(self, tensor: Tensor) -> _Origin | None:
        """Return the tensor's origin, or None if it depends on no input.

        Sets ``obstacle`` if the tensor is a view whose origin misses an in-place edit of its base.
        """
        origin = self._origins.get(id(tensor))
        base = None if tensor._base is None else self._origins.get(id(tensor._base))
        if base and base.tensor._version and not self.instructions.is_input(base.seen):
            lacks_twin = base.seen != base.exact and (not origin or origin.seen == origin.exact)
            if not origin or lacks_twin or base.inputs & ~origin.inputs:
                self.obstacle = "a view outlives an edit of its base"
        return origin

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        """Run a torch call, and record it if any of its tensors derives from an input."""
        if Symbolic in types:
            return NotImplemented  # the tracer takes the call, and its own calls come back here
        kwargs = kwargs or {}
        if func in _METADATA or self.is_paused or self.obstacle:
            return func(*args, **kwargs)
        read = tuple(args[1:] if func in _TEMPLATED else args)
        tensors = [leaf for leaf in leaves((read, kwargs)) if isinstance(leaf, Tensor)]
        if any(isinstance(tensor, Symbolic) for tensor in tensors):
            # A few calls, such as as_tensor, never ask a subclass. They mostly return it as it is.
            result = func(*args, **kwargs)
            if result is not tensors[0]:
                self.obstacle = f"'{name_of(func)}' bypasses the tracer"
            return result
        if func in _SUBSCRIPTS and any(map(self._is_bounded_by_input, leaves(args[1]))):
            self.obstacle = "an input bounds a slice"
        origins = [origin for origin in map(self._origin_of, tensors) if origin]
        if not origins:
            return func(*args, **kwargs)
        inputs = 0
        for origin in origins:
            inputs |= origin.inputs
        if func is Tensor.data_ptr:
            # Inputs that share memory now may not do so next time.
            return inputs, func(*args)
        if "out" in kwargs and kwargs["out"] is not None:
            self.obstacle = f"'{name_of(func)}' writes to out="
        if _is_in_place(func):
            self._prepare_target(args[0], origins, inputs)
        try:
            result = func(*args, **kwargs)
        except Exception:
            self.obstacle = f"the analysis relies on an error from '{name_of(func)}'"
            raise
        if func is stand_in:
            self._note_stand_in(origins[0], result)
        elif _is_in_place(func) or not any(result is tensor for tensor in tensors):
            self._note_call(func, (tuple(args), kwargs), result, inputs)
        return result

    def _is_bounded_by_input(self, index: Any) -> bool:
        """Return whether the index is a slice whose start, stop or step derives from an input."""
        bounds = (index.start, index.stop, index.step) if isinstance(index, slice) else ()
        return any(id(bound) in self._origins for bound in bounds)

    def _prepare_target(self, target: Tensor, operands: list[_Origin], inputs: int) -> None:
        """Give each repetition a tensor of its own to edit, and an exact twin if it needs one."""
        origin = self._origins.get(id(target))
        if target._base is not None or (origin and self.instructions.is_input(origin.seen)):
            self.obstacle = "a view or an input is edited in place"
        if origin is None:
            slot = self.instructions.add(Tensor.clone, (target.detach().clone(),))
            origin = self._origins[id(target)] = _Origin(target, slot, slot, inputs)
        needs_twin = any(operand.seen != operand.exact for operand in operands)
        if needs_twin and origin.seen == origin.exact and target.is_floating_point():
            origin.exact = self.instructions.add(Tensor.clone, (origin.seen,))
        origin.inputs |= inputs

    def _note_stand_in(self, origin: _Origin, result: Tensor) -> None:
        """Record a stand-in, whose seen value is nudged and whose exact value is the original."""
        if result is not origin.tensor:
            detached = self.instructions.add(Tensor.detach, (origin.seen,))
            seen = self.instructions.add(_nudged, (detached,))
            self._origins[id(result)] = _Origin(result, seen, origin.exact, origin.inputs)
            self.has_stand_ins = True

    def _arguments(self, arguments: Any, is_exact: bool) -> Any:
        """Replace each followed tensor in nested arguments by its exact slot or its seen slot.

        Other tensors stay as constants. Their versions are noted, so that a later edit is detected.
        """

        def substitute(leaf: Any) -> Any:
            if not isinstance(leaf, Tensor):
                return leaf
            origin = self._origins.get(id(leaf))
            if origin:
                return origin.exact if is_exact else origin.seen
            if not leaf.is_inference():
                self._constants.append((leaf, leaf._version))
            return leaf

        return map_nested(substitute, arguments)

    def _note_call(self, func: Function, arguments: Any, result: Any, inputs: int) -> None:
        """Append the instructions that repeat a call, and note the origins of its results.

        ``arguments`` is the pair (args, kwargs), and ``inputs`` has a bit for each input that they
        depend on. A call that returns a Python value becomes a guard. One that computes floats from
        a stand-in is recorded twice, the second time on the exact values.
        """
        instructions = self.instructions
        is_in_place = _is_in_place(func)
        is_several = isinstance(result, (tuple, list)) and any(
            isinstance(first, Tensor) for first in result[:1]
        )
        if is_several:
            results = list(result)
        elif is_in_place:
            results = [arguments[0][0]]
        else:
            results = [result]
        is_shaped_by_values = _is_shaped_by_values(func, arguments[0])
        if self._has_gradients and not torch.is_grad_enabled():
            func = _without_gradient(func)
        args, kwargs = self._arguments(arguments, is_exact=False)
        if results and not isinstance(results[0], Tensor):
            if not isinstance(result, _GUARDABLE):
                self.obstacle = f"'{name_of(func)}' gives a {type(result).__name__}"
            instructions.append(Instruction(func, args, kwargs, expected=result))
            return
        seen = exact = instructions.add(func, args, kwargs, is_needed=is_in_place)
        origins = (self._origins.get(id(leaf)) for leaf in leaves(arguments))
        has_twin = any(origin and origin.seen != origin.exact for origin in origins)
        if has_twin and any(tensor.is_floating_point() for tensor in results):
            args, kwargs = self._arguments(arguments, is_exact=True)
            exact = instructions.add(func, args, kwargs, is_needed=is_in_place)
        if is_in_place:
            return  # the edited tensor already has its origin
        for position, tensor in enumerate(results):
            slots = [seen, exact if tensor.is_floating_point() else seen]
            if is_several:
                parts = {slot: instructions.add(_part, (slot, position)) for slot in set(slots)}
                slots = [parts[slot] for slot in slots]
            self._origins[id(tensor)] = _Origin(tensor, slots[0], slots[1], inputs)
            if is_shaped_by_values:
                for slot in set(slots):
                    guard = Instruction(Tensor.size, (slot,), {}, expected=tensor.shape)
                    instructions.append(guard)


def _part(results: Sequence[Tensor], position: int) -> Tensor:
    return results[position]


def _is_shaped_by_values(func: Function, args: Sequence[Any]) -> bool:
    """Return whether the shape of a call's result may depend on the values of its arguments."""
    if func is Tensor.__getitem__:
        indices = (leaf for leaf in leaves(args[1]) if isinstance(leaf, Tensor))
        return any(index.dtype == torch.bool for index in indices)
    if func is torch.where:
        return len(args) == 1
    # A tensor of no axes may stand for a size, as in ``arange(count)``.
    sizes = (leaf for leaf in leaves(args) if isinstance(leaf, Tensor) and not leaf.dim())
    return func in _SHAPED_BY_VALUES or any(not size.is_floating_point() for size in sizes)
