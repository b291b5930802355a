"""``import pyro_cvi`` beside ``import pyro``, each in a fresh process."""

import subprocess
import sys
from functools import partial

from benchmarks.speed.timing import medians, report

_TIMED = "import time; t = time.perf_counter(); import {}; print(time.perf_counter() - t)"


def _imported(name: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", _TIMED.format(name)]))


def main(_device: str) -> None:
    names = "pyro", "pyro_cvi"
    report("import", medians({name: partial(_imported, name) for name in names}, 15), "pyro")
