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

# One step holds at least this many arrays of the size of a factor's parameters.
_COPIES = 6
# A need of up to this many bytes is taken to fit, without asking the system.
_SURELY_FREE = 2**27


def _host_limits() -> Iterator[int]:
    """Yield each limit on this process's memory that the system reports, in bytes.

    They are the physical memory, the control group's limit, and what is left of the address space.
    """
    with contextlib.suppress(AttributeError, ValueError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):
        yield int(Path("/sys/fs/cgroup/memory.max").read_text())
    with contextlib.suppress(ImportError, OSError):
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            used_pages = int(Path("/proc/self/statm").read_text().split()[0])
            yield address_space - used_pages * resource.getpagesize()


def memory_limit(device: torch.device) -> float:
    """Return the most bytes that this process can have on a device, or infinity if unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return min(_host_limits(), default=float("inf"))


def _stored_elements(block: Block) -> int:
    """Return about how many numbers the block's factor stores."""
    if not block.family.has_scale_matrix:
        return block.size
    return block.structure.stored_elements(block.size, block.pattern)


def check_memory(blocks: Sequence[Block], space: Workspace) -> None:
    """Raise ``UnsupportedError``, naming the largest block, if a step cannot fit in memory."""
    bytes_per_element = _COPIES * space.dtype.itemsize
    # Counting the elements of a pattern waits for the device, so skip blocks that cannot be large.
    large = [block for block in blocks if bytes_per_element * block.size**2 > _SURELY_FREE]
    needs = [bytes_per_element * _stored_elements(block) for block in large]
    if sum(needs) <= _SURELY_FREE:
        return
    limit = memory_limit(space.device)
    if sum(needs) > limit:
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
