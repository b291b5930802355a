"""The programs behind the files in this folder, which release c9c5e9c saved.

``python -m tests.released.programs FOLDER``, run on a release, saves that release's files.
"""

import sys
from pathlib import Path

import gpytorch
import pyro
import pyro.distributions as dist
import torch

import pyro_cvi.gp
from pyro_cvi import CVI, AutoNatural

X = torch.linspace(-2, 2, 24, dtype=torch.float64)
Y = (3 * X).sin() + X


def regression():
    w = pyro.sample("w", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    precision = pyro.sample("precision", dist.Gamma(2.0, 1.0))
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    with pyro.plate("rows", 24):
        pyro.sample("y", dist.Normal(w[0] + w[1] * X, precision.rsqrt()), obs=Y)
        pyro.sample("sign", dist.Bernoulli(share), obs=(Y > 1).double())


def mixture():
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
    means = pyro.sample("means", dist.Normal(torch.zeros(2), 5.0).to_event(1))
    with pyro.plate("rows", 24):
        z = pyro.sample("z", dist.Categorical(weights))
        pyro.sample("y", dist.Normal(means[z], 0.7), obs=Y)


def local_latents():
    mean = pyro.sample("mean", dist.Uniform(-5.0, 5.0))
    with pyro.plate("rows", 24, subsample_size=8) as rows:
        z = pyro.sample("z", dist.Normal(mean, 1.0))
        pyro.sample("y", dist.Normal(z, 0.5), obs=Y[rows])


GUIDES = {
    "regression": (regression, {"families": {"precision": dist.LogNormal}}),
    "mixture": (mixture, {}),
    "local_latents": (local_latents, {"covariance": "diagonal"}),
}


class SparseModel(gpytorch.models.ApproximateGP):
    def __init__(self):
        q = gpytorch.variational.CholeskyVariationalDistribution(4)
        super().__init__(gpytorch.variational.VariationalStrategy(self, X[::6].clone(), q))
        self.mean, self.kernel = gpytorch.means.ZeroMean(), gpytorch.kernels.RBFKernel()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def sparse_gp():
    likelihood = gpytorch.likelihoods.BernoulliLikelihood()
    mll = gpytorch.mlls.VariationalELBO(likelihood, SparseModel(), num_data=24)
    return mll, pyro_cvi.gp.CVI(mll)


def gp_steps(cvi, starts):
    return [cvi.step(X[start::3], (Y[start::3] > 0).double()).item() for start in starts]


def save(folder):
    torch.set_default_dtype(torch.float64)
    for name, (model, options) in GUIDES.items():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        cvi = CVI(model, guide := AutoNatural(model, **options))
        for _ in range(6):
            cvi.step()
        saved = {"guide": guide, "median": guide.median(), "checkpoint": cvi.state_dict()}
        saved |= {"report": cvi.explain(), "summary": guide.summary()}
        saved["store"] = pyro.get_param_store().get_state()
        saved["marginals"] = {site: guide.marginal(site) for site in saved["median"]}
        torch.save(saved, folder / f"{name}.pt")
    pyro.clear_param_store()
    result = (cvi := CVI(regression, AutoNatural(regression))).fit()
    torch.save({"result": result, "diagnosis": cvi.diagnose()}, folder / "results.pt")

    mll, cvi = sparse_gp()
    gp_steps(cvi, [0, 1, 2, 0])
    saved = {"cvi": cvi.state_dict(), "mll": {k: x.clone() for k, x in mll.state_dict().items()}}
    saved["later_losses"] = gp_steps(cvi, [1, 2, 0])
    kernel = gpytorch.kernels.RBFKernel().requires_grad_(False)
    full = pyro_cvi.gp.FullGP(kernel, gpytorch.likelihoods.BernoulliLikelihood(), X, (Y > 0) * 1.0)
    full.fit()
    torch.save(saved | {"full": full, "full_mean": full(X).mean.detach()}, folder / "gp.pt")


if __name__ == "__main__":
    save(Path(sys.argv[1]))
