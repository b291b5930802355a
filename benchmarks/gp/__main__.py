"""Run the named parts, or all: usps, sparse, hard."""

import importlib
import sys

for part in sys.argv[1:] or ("usps", "sparse", "hard"):
    importlib.import_module(f"benchmarks.gp.{part}").main()
