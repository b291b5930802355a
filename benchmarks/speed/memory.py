"""The peak memory of one action, beyond what the process held before it. Linux only."""

import re
from collections.abc import Callable
from pathlib import Path

import torch

from benchmarks.speed.timing import seconds


def _status(field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert found is not None
    return 1024 * float(found[1])


def seconds_and_bytes(action: Callable[[], object], device: str) -> tuple[float, float]:
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        return seconds(action), torch.cuda.max_memory_allocated(device) - before
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's own peak
    before = _status("VmRSS")
    return seconds(action), _status("VmHWM") - before
