"""Run the named parts, or all: scaling, loop, gps, radon."""

import importlib
import sys

for part in sys.argv[1:] or ("scaling", "loop", "gps", "radon"):
    importlib.import_module(f"benchmarks.structured.{part}").main()
