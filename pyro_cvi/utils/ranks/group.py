"""The ranks of a ``torch.distributed`` process group.

Each exchange opens with a header of one size. So a rank that has failed can answer whichever
exchange the others have reached, and ranks that have parted ways find out, where both would hang.
"""

import contextlib
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, distributed

from pyro_cvi.errors import ModelError, NumericalError, OptionError, RankError, UnsupportedError
from pyro_cvi.utils.ranks.base import Ranks

_SLOTS = 125  # for numbers that travel in the header itself, which saves an exchange
# What a failed rank has met, and what the others then raise. The engine recovers from some.
_ERRORS: Sequence[tuple[type[BaseException], type[Exception]]] = (
    (NumericalError, NumericalError),
    (torch.linalg.LinAlgError, torch.linalg.LinAlgError),
    (NotImplementedError, UnsupportedError),
    (ValueError, ModelError),
    (BaseException, RankError),
)


class _Unwinding(BaseException):
    """Carries an error past the handlers of inner blocks, which the failed rank never entered."""

    def __init__(self, error: BaseException, depth: int) -> None:
        super().__init__()
        self.error, self.depth = error, depth


def _kind(error: BaseException) -> int:
    return next(number for number, (kind, _) in enumerate(_ERRORS) if isinstance(error, kind))


def _place() -> int:
    """A number for the line that asked for an exchange."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals["__name__"].startswith((__package__, "contextlib")):
        frame = frame.f_back
    return zlib.crc32(f"{frame.f_code.co_name}:{frame.f_lineno}".encode())


class Group(Ranks):
    def __init__(self, group: Any) -> None:
        if not distributed.is_available() or not distributed.is_initialized():
            raise OptionError(
                "The data is said to be sharded, but torch.distributed is not initialized. Start "
                "the script with torchrun, and call torch.distributed.init_process_group() first."
            )
        self.group, self.own = group, distributed.get_rank(group)
        if self.own < 0:
            raise OptionError("This process is not in process_group. Make the CVI on its members.")
        self.count = distributed.get_world_size(group)
        self.calls = self.bytes_sent = 0  # as payloads, before the backend passes them around
        self._depth = 0

    @property
    def _device(self) -> torch.device:
        if "gloo" in distributed.get_backend(self.group):
            return torch.device("cpu")
        return torch.device("cuda", torch.cuda.current_device())

    def _call(self, collective: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        self.calls, self.bytes_sent = self.calls + 1, self.bytes_sent + args[-1].nbytes
        try:
            collective(*args, group=self.group, **kwargs)
        except RuntimeError as cause:
            error = RankError(
                f"Rank {self.own} has lost contact with another, which has died or has not made "
                f"the same call. Restart all ranks from a checkpoint. The backend says: {cause}"
            )
            raise _Unwinding(error, 1) from cause

    def _all_gather(self, own: Tensor) -> list[list[Any]]:
        every = [torch.empty_like(own) for _ in range(self.count)]
        self._call(distributed.all_gather, every, own)
        return torch.stack(every).tolist()

    def _all_texts(self, own: bytes, longest: float) -> list[str]:
        padded = list(own.ljust(int(longest) + 1, b"\0"))
        rows = self._all_gather(torch.tensor(padded, dtype=torch.uint8, device=self._device))
        return [bytes(row).rstrip(b"\0").decode() for row in rows]

    def _headers(self, depth: int, label: int, size: int, values: Sequence[float]) -> list[Any]:
        """By field. ``depth`` is that of the block in which the rank has failed, or else zero."""
        own = [depth, label, size, *values, *[0] * (_SLOTS - len(values))]
        rows = self._all_gather(torch.tensor(own, dtype=torch.float64, device=self._device))
        return list(zip(*rows, strict=True))

    def _open(self, size: int = 0, values: Sequence[float] = ()) -> list[Sequence[float]]:
        depths, places, sizes, *gathered = self._headers(0, _place(), size, values)
        if any(depths):
            raise self._failure(None, b"", depths, places, sizes)
        if len(set(places)) > 1 or len(set(sizes)) > 1:
            message = (
                "The ranks have parted ways. Each must make the same calls in the same order, with "
                "the same model and options, from the same checkpoint."
            )
            raise _Unwinding(RankError(message), 1)
        return gathered[: len(values)]

    def _failure(
        self, own: BaseException | None, text: bytes, depths: Any, kinds: Any, sizes: Any
    ) -> _Unwinding:
        """All ranks take up the failure in the outermost block."""
        failed = [rank for rank, depth in enumerate(depths) if depth]
        rank = min(failed, key=depths.__getitem__)
        texts, kind = self._all_texts(text, max(sizes[x] for x in failed)), int(kinds[rank])
        if own is None or _kind(own) != kind:
            own = _ERRORS[kind][1](f"Rank {rank} failed with {texts[rank]}")
        return _Unwinding(own, int(depths[rank]))

    def _announced(self, error: BaseException) -> _Unwinding:
        text = f"{type(error).__name__}: {error}"[:2000].encode()
        return self._failure(
            error, text, *self._headers(self._depth, _kind(error), len(text), ())[:3]
        )

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        self._depth += 1
        try:
            try:
                yield
            except _Unwinding:
                raise
            except BaseException as error:
                raise self._announced(error) from None
            self._open()
        except _Unwinding as unwinding:
            if unwinding.depth < self._depth:
                raise
            raise unwinding.error from unwinding.error.__cause__
        finally:
            self._depth -= 1

    def gathered(self, *values: float) -> list[Sequence[float]]:
        if len(values) <= _SLOTS:
            return self._open(len(values), values)
        self._open(len(values))
        own = torch.tensor(values, dtype=torch.float64, device=self._device)
        return list(zip(*self._all_gather(own), strict=True))

    def texts(self, text: str) -> list[str]:
        return self._all_texts(own := text.encode(), self.max(len(own)))

    def sum(self, tensor: Tensor) -> Tensor:
        if tensor.numel() <= _SLOTS:
            columns = self._open(tensor.numel(), tensor.reshape(-1).tolist())
            return tensor.new_tensor(list(map(sum, columns))).reshape(tensor.shape)
        self._open(tensor.nbytes)
        total = tensor.detach().to(self._device, copy=True, memory_format=torch.contiguous_format)
        self._call(distributed.all_reduce, total)
        return total.to(tensor.device)

    def first(self, tensor: Tensor) -> Tensor:
        self._open(tensor.nbytes)
        copy = tensor.detach().to(self._device, copy=True, memory_format=torch.contiguous_format)
        source = 0 if self.group is None else distributed.get_global_rank(self.group, 0)
        self._call(distributed.broadcast, copy, src=source)
        return copy.to(tensor.device)
