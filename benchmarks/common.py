"""Data sets and fresh processes for the benchmarks."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np


def data_folder() -> Path:
    folder = os.environ.get("PYRO_CVI_DATA")
    if not folder:
        print(
            "Skipped: this benchmark needs the public data sets. Set PYRO_CVI_DATA to their folder."
        )
        raise SystemExit(0)
    return Path(folder)


def load(name: str) -> Any:
    return np.load(data_folder() / f"{name}.npz", allow_pickle=False)


def in_fresh_process(module: str, **arguments: Any) -> Any:
    """Run a module that calls ``serve``, so that no contender finds another's caches warm."""
    command = [sys.executable, "-m", module, json.dumps(arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def serve(function: Any) -> None:
    print(json.dumps(function(**json.loads(sys.argv[1]))))
