"""Every option on one regression and one GP, judged by the exact ELBO."""

from collections.abc import Iterator
from typing import Any

from benchmarks.papers import protocol
from benchmarks.papers.page import Figure
from benchmarks.papers.protocol import fit, logistic
from pyro_cvi import CVI

OPTIONS: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "laplace": {"expectation": "laplace"},
    "delta": {"expectation": "delta"},
    "proximal": {"update": "proximal"},
    "gradient": {"update": "gradient"},
}


def compared(*args: Any) -> Iterator[Figure]:
    for name, options in OPTIONS.items():
        fits = [fit(logistic, *args, **options) for _ in range(3)]
        loss = CVI(logistic, fits[0].guide).evaluate_loss(*args)
        yield Figure(f"negative ELBO, {name}", "", [loss], [x.seconds for x in fits], digits=2)


def regression() -> Iterator[Figure]:
    return compared(*protocol.fixed_split("a1a").with_ones()[:2], 2.8072)


def gaussian_process() -> Iterator[Figure]:
    split = protocol.fixed_split("ionosphere")
    return compared(protocol.kernel_root(split.x, 1.0, 2.5), split.y)


ROWS = {"a1a": regression, "ionosphere": gaussian_process}
