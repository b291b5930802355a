"""The shape of a Gamma, which has no conjugate prior, by Khan and Lin's Algorithm 1."""

import pyro
import pyro.distributions as dist
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def model(y: Tensor) -> None:
    shape = pyro.sample("shape", dist.Gamma(2.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Gamma(shape, 1.0), obs=y)


def main() -> None:
    pyro.set_rng_seed(0)
    y = dist.Gamma(3.0, 1.0).sample((200,))
    printed = {"expectation": "sampled", "num_samples": 100, "step_size": 0.3, "tol": 0.01}
    for name, options in (("the defaults", {}), ("Algorithm 1", printed)):
        pyro.clear_param_store()
        guide = AutoNatural(model, families={"shape": dist.Gamma})
        result = CVI(model, guide, **options).fit(y)
        q = guide.marginal("shape")
        print(f"{name}: {q.mean:.2f} with sd {q.stddev:.2f}, in {result.steps} steps")


if __name__ == "__main__":
    main()
