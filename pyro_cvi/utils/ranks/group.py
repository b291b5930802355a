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

# Up to this many numbers travel in the header itself, which saves an exchange. With the header's
# three other fields, they make a kibibyte.
_SLOTS = 125
# An error's message is cut to this many characters, since it may hold a printed tensor.
_MAX_ERROR_LENGTH = 2000
# What a failed rank has met, and what the others then raise. The engine recovers from some.
_ERRORS: Sequence[tuple[type[BaseException], type[Exception]]] = (
    (NumericalError, NumericalError),
    (torch.linalg.LinAlgError, torch.linalg.LinAlgError),
    (NotImplementedError, UnsupportedError),
    (ValueError, ModelError),
    (BaseException, RankError),
)


class _Unwinding(BaseException):
    """Carries an error past the handlers of inner blocks, which the failed rank never entered.

    The ``together`` block at ``depth``, where the outermost is 1, raises the error itself.
    """

    def __init__(self, error: BaseException, depth: int) -> None:
        super().__init__()
        self.error = error
        self.depth = depth


def _kind(error: BaseException) -> int:
    """Return the position in ``_ERRORS`` of the first class that the error belongs to."""
    return next(kind for kind, (met, _) in enumerate(_ERRORS) if isinstance(error, met))


def _place() -> int:
    """Return a hash of the line outside this package that asked for an exchange."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals["__name__"].startswith((__package__, "contextlib")):
        frame = frame.f_back
    return zlib.crc32(f"{frame.f_code.co_name}:{frame.f_lineno}".encode())


class Group(Ranks):
    """The ranks of a process group, or of the default group if ``group`` is None.

    Exchanges belong inside a ``together`` block, which turns a failure into an ordinary error.
    """

    def __init__(self, group: Any) -> None:
        if not distributed.is_available() or not distributed.is_initialized():
            raise OptionError(
                "The data is said to be sharded, but torch.distributed is not initialized. Start "
                "the script with torchrun, and call torch.distributed.init_process_group() first."
            )
        self.group = group
        self.own = distributed.get_rank(group)
        if self.own < 0:
            raise OptionError("This process is not in process_group. Make the CVI on its members.")
        self.count = distributed.get_world_size(group)
        self.calls = 0
        self.bytes_sent = 0  # as payloads, before the backend passes them around
        self._depth = 0  # the number of ``together`` blocks that are open

    @property
    def _device(self) -> torch.device:
        """The device on which the group's backend exchanges tensors."""
        if "gloo" in distributed.get_backend(self.group):
            return torch.device("cpu")
        return torch.device("cuda", torch.cuda.current_device())

    def _call(self, collective: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        """Run and count a collective, whose last positional argument is this rank's payload."""
        self.calls += 1
        self.bytes_sent += args[-1].nbytes
        try:
            collective(*args, group=self.group, **kwargs)
        except RuntimeError as cause:
            error = RankError(
                f"Rank {self.own} has lost contact with another, which has died or has not made "
                f"the same call. Restart all ranks from a checkpoint. The backend says: {cause}"
            )
            raise _Unwinding(error, 1) from cause

    def _all_gather(self, payload: Tensor) -> list[list[Any]]:
        """Return each rank's vector as a list. All the vectors must have one length."""
        by_rank = [torch.empty_like(payload) for _ in range(self.count)]
        self._call(distributed.all_gather, by_rank, payload)
        return torch.stack(by_rank).tolist()

    def _all_texts(self, encoded: bytes, longest: float) -> list[str]:
        """Return each rank's text, given the most bytes that any of them has."""
        padded = list(encoded.ljust(int(longest) + 1, b"\0"))
        rows = self._all_gather(torch.tensor(padded, dtype=torch.uint8, device=self._device))
        return [bytes(row).rstrip(b"\0").decode() for row in rows]

    def _headers(self, depth: int, label: int, size: int, values: Sequence[float]) -> list[Any]:
        """Exchange headers, and return what all the ranks gave for each field and each slot.

        :param depth: That of the block in which this rank has failed, or else zero.
        :param label: The place of the exchange, or the kind of error if this rank has failed.
        :param size: That of the exchange, or of the error's text.
        """
        header = [depth, label, size, *values, *[0] * (_SLOTS - len(values))]
        rows = self._all_gather(torch.tensor(header, dtype=torch.float64, device=self._device))
        return list(zip(*rows, strict=True))

    def _open(self, size: int = 0, values: Sequence[float] = ()) -> list[Sequence[float]]:
        """Begin an exchange, and return what all the ranks gave for each of a few ``values``.

        Raises ``_Unwinding`` if another rank has failed, or has come from another line or with
        another ``size``.
        """
        depths, labels, sizes, *gathered = self._headers(0, _place(), size, values)
        if any(depths):
            raise self._failure(None, b"", depths, labels, sizes)
        if len(set(labels)) > 1 or len(set(sizes)) > 1:
            message = (
                "The ranks have parted ways. Each must make the same calls in the same order, with "
                "the same model and options, from the same checkpoint."
            )
            raise _Unwinding(RankError(message), 1)
        return gathered[: len(values)]

    def _failure(
        self, error: BaseException | None, text: bytes, depths: Any, kinds: Any, sizes: Any
    ) -> _Unwinding:
        """Exchange the errors' texts, and return what this rank must raise, given all the headers.

        All ranks take up the failure that lies in the outermost block. A rank keeps its own
        ``error`` if that is of the same kind, and otherwise raises one that names the failed rank.
        """
        failed = [rank for rank, depth in enumerate(depths) if depth]
        outermost = min(failed, key=depths.__getitem__)
        texts = self._all_texts(text, max(sizes[rank] for rank in failed))
        kind = int(kinds[outermost])
        if error is None or _kind(error) != kind:
            _, error_class = _ERRORS[kind]
            error = error_class(f"Rank {outermost} failed with {texts[outermost]}")
        return _Unwinding(error, int(depths[outermost]))

    def _announced(self, error: BaseException) -> _Unwinding:
        """Answer the others' next exchange with this rank's error, and return what to raise."""
        text = f"{type(error).__name__}: {error}"[:_MAX_ERROR_LENGTH].encode()
        depths, kinds, sizes, *_ = self._headers(self._depth, _kind(error), len(text), ())
        return self._failure(error, text, depths, kinds, sizes)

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
            self._open()  # to learn of a rank that has failed since the last exchange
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
        payload = torch.tensor(values, dtype=torch.float64, device=self._device)
        return list(zip(*self._all_gather(payload), strict=True))

    def texts(self, text: str) -> list[str]:
        encoded = text.encode()
        return self._all_texts(encoded, self.max(len(encoded)))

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
