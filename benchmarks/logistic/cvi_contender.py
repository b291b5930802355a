"""CVI on its defaults, from the making of the guide to the return of ``fit``."""

import time
import warnings
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from benchmarks.common import serve
from benchmarks.logistic.problem import PRECISIONS, data, gap
from pyro_cvi import CVI, AutoNatural


def model(x: Tensor, y: Tensor, precision: float) -> None:
    w = pyro.sample("w", dist.Normal(x.new_zeros(x.shape[1]), precision**-0.5).to_event(1))
    with pyro.plate("rows", len(x)):
        logits = x @ w if w.dim() == 1 else w.squeeze(-2) @ x.T  # for SVI's vectorized particles
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


def run(name: str, device: str = "cpu", **options: Any) -> dict[str, Any]:
    arrays = data(name)
    x, y = (torch.from_numpy(each).to(device) for each in arrays)
    warnings.filterwarnings("ignore", "CVI did not converge")
    start = time.perf_counter()
    guide = AutoNatural(model)
    result = CVI(model, guide, progress=False, **options).fit(x, y, PRECISIONS[name])
    seconds = time.perf_counter() - start
    q = guide.marginal("w")
    remaining = gap(name, *arrays, q.loc.cpu().numpy(), q.scale_tril.cpu().numpy())
    return {"seconds": seconds, "gap": remaining, "steps": result.steps}


if __name__ == "__main__":
    serve(run)
