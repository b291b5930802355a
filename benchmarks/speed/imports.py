"""``import pyro_cvi`` beside ``import pyro``, each in a fresh process."""

import compileall
import shutil
import subprocess
import sys
import tempfile
from functools import partial

import pyro_cvi
from benchmarks.speed.timing import medians, report

_TIMED = "import time; t = time.perf_counter(); import {}; print(time.perf_counter() - t)"


def _imported(name: str, folder: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", _TIMED.format(name)], cwd=folder))


def main(_device: str) -> None:
    """From a copy with its bytecode, as pip installs both."""
    with tempfile.TemporaryDirectory() as folder:
        compileall.compile_dir(shutil.copytree(pyro_cvi.__path__[0], f"{folder}/pyro_cvi"), quiet=1)
        timers = {name: partial(_imported, name, folder) for name in ("pyro", "pyro_cvi")}
        report("import", medians(timers, 15), "pyro")
