"""Start each contender in a fresh process that is held to one thread."""

import os
from typing import Any

from benchmarks.common import in_fresh_process

MOST_DIVERGENT = 0.01

ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PJRT_NPROC": "1",
    "JAX_PLATFORMS": "cpu",
    "JAX_CPU_ENABLE_ASYNC_DISPATCH": "false",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false --xla_cpu_parallel_codegen_split_count=1",
}


def on_one_thread(module: str, **arguments: Any) -> dict[str, Any]:
    os.environ.update(ONE_THREAD)
    return in_fresh_process(f"benchmarks.applied.{module}", **arguments)


def by_cvi(name: str, seed: int, **options: Any) -> dict[str, Any]:
    return on_one_thread("cvi", name=name, seed=seed, **options)


def by_nuts(name: str, **options: Any) -> dict[str, Any]:
    """Run NUTS, and again with smaller steps if it diverges often. Only the last run is charged."""
    result = on_one_thread("nuts", name=name, target_accept=0.8, **options)
    if result["divergent"] > MOST_DIVERGENT:
        return on_one_thread("nuts", name=name, target_accept=0.95, **options)
    return result
