"""Refuse a plan that cannot fit in the device's memory, before any of it is allocated."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.utils.numerics import Workspace

_COPIES = 6  # of q, that one step holds at the least
_SURELY_FREE = 2**27  # bytes


def _host_limits() -> Iterator[int]:
    with contextlib.suppress(AttributeError, ValueError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):
        yield int(Path("/sys/fs/cgroup/memory.max").read_text())
    with contextlib.suppress(ImportError, OSError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            yield cap - pages * resource.getpagesize()


def memory_limit(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return min(_host_limits(), default=float("inf"))


def _elements(block: Block) -> int:
    if not block.family.has_scale_matrix:
        return block.size
    return block.structure.stored_elements(block.size, block.pattern)


def check_memory(blocks: Sequence[Block], space: Workspace) -> None:
    # A block with a pattern is counted only if it could be large, since that waits for the device.
    large = [x for x in blocks if _COPIES * space.dtype.itemsize * x.size**2 > _SURELY_FREE]
    needs = [_COPIES * space.dtype.itemsize * _elements(block) for block in large]
    if sum(needs) > _SURELY_FREE and sum(needs) > (limit := memory_limit(space.device)):
        block = large[needs.index(max(needs))]
        remedy = (
            "Use covariance='diagonal'" if block.family.has_scale_matrix else "Subsample its plate"
        )
        raise UnsupportedError(
            f"The {block.structure.key} factor for {listed(block.names)} has {block.size:,} "
            f"coordinates, so a step needs at least {sum(needs) / 1e9:,.1f} GB, and this process "
            f"can have {limit / 1e9:,.1f} GB. {remedy}.",
            block.names[0],
        )
