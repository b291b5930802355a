"""What only a new process can show. ``tests/test_faults.py`` runs it."""

import gc
import logging
import resource
import sys
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import sympy  # noqa: F401  (torch imports it on demand, and it adds a warning filter)
import torch


def settings():
    return (
        pyro.settings.get(),
        dict(vars(torch.distributions.kl)["_KL_REGISTRY"]),
        torch.distributions.Distribution._validate_args,
        torch.get_default_dtype(),
        torch.get_default_device(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        torch.get_float32_matmul_precision(),
        torch.are_deterministic_algorithms_enabled(),
        list(pyro.poutine.runtime._PYRO_STACK),
        list(warnings.filters),
        logging.root.level,
        sys.getrecursionlimit(),
        gc.isenabled(),
    )


def wide(x):
    w = pyro.sample("w", dist.Normal(torch.zeros(x.shape[1]), 1.0).to_event(1))
    pyro.sample("y", dist.Bernoulli(logits=x @ w).to_event(1), obs=torch.ones(len(x)))


def main():
    torch.set_default_dtype(torch.float64)
    before, numbers = settings(), torch.get_rng_state()
    from pyro_cvi import CVI, AutoNatural, CVIError

    assert torch.equal(numbers, torch.get_rng_state()) and "gpytorch" not in sys.modules
    assert settings() == before
    from tests.guides.checkpoints.programs import started

    saved = torch.load(
        Path(__file__).parent / "guides" / "checkpoints" / "format_1.pt", weights_only=True
    )
    for name in ("draws", "batches"):
        cvi, args = started(name, seed=1)
        cvi.load_state_dict(saved[name][0])
        pyro.set_rng_seed(2)
        torch.testing.assert_close([cvi.step(*args) for _ in range(4)], saved[name][1])
    assert settings() == before

    if sys.platform == "linux":
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, resource.RLIM_INFINITY))
    x = torch.randn(20, 20_000) / 100
    assert CVI(wide, AutoNatural(wide)).fit(x).converged
    try:
        CVI(wide, AutoNatural(wide, covariance="full")).explain(x)
    except CVIError as error:
        print(error)


if __name__ == "__main__":
    main()
