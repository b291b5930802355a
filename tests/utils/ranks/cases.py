"""Fits that give one answer however their rows are sharded.

Each case makes all the data from one seed, takes its ``rows`` of it, and returns what must agree.
"""

from unittest import mock

import gpytorch
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoNormal, init_to_sample
from torch.distributions import constraints

from examples import gaussian_mixture
from pyro_cvi import CVI, AutoNatural
from tests.gp import models
from tests.helpers import normal_vector

COUNT = 240


def observe(distribution, y):
    with pyro.plate("rows", len(y)):
        pyro.sample("y", distribution, obs=y)


def logistic_data():
    x = torch.randn(COUNT, 4)
    return x, torch.bernoulli((x[:, 0] - x[:, 1]).sigmoid())


def logistic_model(x, y):
    observe(dist.Bernoulli(logits=x @ normal_vector("w", x.shape[1])), y)


def fitted(model, args, sharding, names=None, guide=None, **options):
    guide = AutoNatural(model, **(guide or {}))
    plate = {"sharded_plate": "rows", **sharding} if sharding else {}
    result = CVI(model, guide, **{"tol": 1e-7} | options, **plate).fit(*args)
    assert result.converged
    summary = guide.summary()
    moments = {name: torch.stack(summary[name][:2]) for name in names or summary}
    return moments | {"loss": torch.tensor(result.loss)}


def logistic(rows, sharding, **options):
    x, y = logistic_data()
    return fitted(logistic_model, (x[rows], y[rows]), sharding, **options)


def proximal(rows, sharding):
    return logistic(rows, sharding, update="proximal")


def laplace(rows, sharding):
    return logistic(rows, sharding, expectation="laplace")


def diagonal_from_random_starts(rows, sharding):
    def start(site):
        return torch.randn(4, generator=torch.Generator().manual_seed(rows.start))

    return logistic(rows, sharding, guide={"covariance": "diagonal", "init_loc_fn": start})


def mixture(rows, sharding):
    """Sorted, so that no rank has all the clusters."""
    x = torch.randn(COUNT, 2) + 4 * (torch.arange(COUNT) // 80)[:, None]
    names = ["weights", "mean", "precision"]
    found = fitted(gaussian_mixture.model, (x[rows], 3), sharding, names)
    order = found["mean"][0, :, 0].argsort()
    return found | {name: found[name][:, order] for name in names}


def normal_gamma(rows, sharding):
    x, _ = logistic_data()
    y = x[:, 0] + torch.randn(COUNT)

    def model(x, y):
        sd = pyro.sample("tau", dist.Gamma(2.0, 1.0)).rsqrt()
        observe(dist.Normal(x @ normal_vector("w", 4, sd), sd), y)

    return fitted(model, (x[rows], y[rows]), sharding)


def random_intercepts(rows, sharding):
    """The groups span ranks, and each rank lacks some."""
    x, y = logistic_data()

    def model(x, group, y):
        effects = normal_vector("effects", 40, pyro.sample("tau", dist.Gamma(9.0, 3.0)).rsqrt())
        observe(dist.Bernoulli(logits=x @ normal_vector("w", 4) + effects[group]), y)

    return fitted(model, (x[rows], torch.arange(COUNT)[rows] // 6, y[rows]), sharding)


def local_rates(rows, sharding):
    y = dist.NegativeBinomial(3.0, 0.6).sample((COUNT,))

    def model(y):
        rate = pyro.sample("rate", dist.Gamma(2.0, 2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Poisson(pyro.sample("own", dist.Gamma(3.0, rate))), obs=y)

    return fitted(model, (y[rows],), sharding, ["rate"])


def _with_parameters(x, y):
    sd = pyro.param("sd", torch.tensor(1.0), constraint=constraints.positive)
    bias = pyro.param("bias", torch.tensor(0.0))
    observe(dist.Bernoulli(logits=x @ normal_vector("w", 4, sd) + bias), y)


def _parameters():
    return {name: pyro.param(name).detach() for name in ("sd", "bias")}


def learned_parameters(rows, sharding):
    x, y = logistic_data()
    pyro.param("bias", torch.tensor(float(rows.start > 0)))
    return fitted(_with_parameters, (x[rows], y[rows]), sharding) | _parameters()


def optim_steps(rows, sharding):
    """Plain SGD, which would show a gradient of the wrong size."""
    x, y = logistic_data()
    plate = {"sharded_plate": "rows", **sharding} if sharding else {}
    optim = pyro.optim.SGD({"lr": 0.01})
    cvi = CVI(_with_parameters, AutoNatural(_with_parameters), optim, **plate)
    losses = [cvi.step(x[rows], y[rows]) for _ in range(4)]
    return _parameters() | {"losses": torch.tensor([*losses, cvi.evaluate_loss(x[rows], y[rows])])}


def steps_on_a_kept_plan(rows, sharding):
    """The data of one rank changes on the way."""
    x, y = logistic_data()
    plate = {"sharded_plate": "rows", **sharding} if sharding else {}
    cvi, losses = CVI(logistic_model, AutoNatural(logistic_model), **plate), []
    for step in range(5):
        x[0, 0] += step == 3
        losses.append(cvi.step(x[rows], y[rows]))
    return {"losses": torch.tensor(losses)}


def narrow_on_one_rank(rows, sharding):
    def model(x, y):
        w = pyro.sample("w", dist.Normal(x.new_zeros(4), 1.0).to_event(1))
        observe(dist.Bernoulli(logits=x @ w), y)

    with mock.patch("pyro_cvi.compiler.forms.algebra._NARROW", 400):
        return fitted(model, [each[rows].float() for each in logistic_data()], sharding, tol=1e-3)


def _gp(rows, sharding, frozen, **options):
    x, f = models.curve(COUNT)
    x, y = x.sort().values, models.labels(f)[x.argsort()]
    model, likelihood = models.Model(models.grid(6)), gpytorch.likelihoods.BernoulliLikelihood()
    options |= {"sharded": True, **sharding} if sharding else {}
    return *models.setup(model, likelihood, COUNT, frozen, **options), x[rows], y[rows]


def _predictions(mll):
    with torch.no_grad():
        f = mll.model.eval()(models.grid(9))
    return {"mean": f.mean, "variance": f.variance}


def sparse_gp(rows, sharding):
    cvi, mll, x, y = _gp(rows, sharding, True, tol=1e-7)
    loss = cvi.fit(x, y).loss
    return _predictions(mll) | {"loss": torch.tensor(loss)}


def sparse_gp_under_an_optimizer(rows, sharding):
    _, mll, x, y = _gp(rows, sharding, False)
    optimizer = torch.optim.SGD(mll.parameters(), 0.5)
    options = {"sharded": True, **sharding} if sharding else {}
    cvi, losses = models.gp.CVI(mll, optimizer, **options), []
    for _ in range(5):
        optimizer.zero_grad()
        losses.append(cvi.step(x, y))
        losses[-1].backward()
        optimizer.step()
    return _predictions(mll) | {"losses": torch.stack(losses).detach()}


def minibatches(rows, sharding):
    x, y = logistic_data()

    def model(x, y):
        w = normal_vector("w", 4)
        with pyro.plate("rows", len(y), subsample_size=len(y) * 2 // 5) as batch:
            pyro.sample("y", dist.Bernoulli(logits=x[batch] @ w), obs=y[batch])

    return fitted(model if sharding else logistic_model, (x[rows], y[rows]), sharding, tol=1e-3)


def draws(rows, sharding):
    found = logistic(rows, sharding, expectation="sampled" if sharding else "auto", tol=1e-3)
    return {"w": found["w"]}


def gp_from_a_loader(rows, sharding):
    cvi, mll, x, y = _gp(rows, sharding, True, tol=0.003)
    loss = cvi.fit(models.loader(x, y, len(x) // 2)).loss if sharding else cvi.fit(x, y).loss
    return _predictions(mll) | {"loss": torch.tensor(loss)}


def _under_auto_normal(model, args, sharding, **options):
    guide = AutoNormal(model, init_loc_fn=init_to_sample)
    plate = {"sharded_plate": "rows", **sharding} if sharding else {}
    cvi = CVI(model, guide, **options, **plate)
    cvi.step(*args)
    result = cvi.fit(*args)
    assert result.converged
    return guide, result.loss


def auto_normal(rows, sharding):
    """With a positive latent in each row, and a start that differs between the ranks."""
    counts = dist.GammaPoisson(2.0, 0.5).sample((COUNT,))

    def model(y):
        rate = pyro.sample("rate", dist.Gamma(2.0, 2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Poisson(pyro.sample("own", dist.Gamma(2.0, rate))), obs=y)

    torch.manual_seed(rows.start)
    guide, loss = _under_auto_normal(model, (counts[rows],), sharding, tol=1e-8)
    return {
        "q": torch.stack([guide.locs.rate, guide.scales.rate]).detach(),
        "loss": torch.tensor(loss),
    }


def _factors(rows, sharding, prior, likelihood):
    """The loss for each row, and what a matrix says of its columns' factors however they turn."""
    columns, rank = 150, 2
    data = likelihood(prior.sample((COUNT, rank)) @ prior.sample((rank, columns))).sample()

    def model(y):
        parts = pyro.sample("parts", prior.expand([rank, columns]).to_event(2))
        with pyro.plate("rows", len(y)):
            codes = pyro.sample("codes", prior.expand([rank]).to_event(1))
            pyro.sample("y", likelihood(codes @ parts).to_event(1), obs=y)

    torch.manual_seed(rows.start)
    guide, loss = _under_auto_normal(model, (data[rows],), sharding)
    sizes = guide.median()["parts"].detach().norm(dim=0)
    return {"sizes": sizes / sizes.max(), "loss": torch.tensor(loss / COUNT / 5)}


def count_matrix(rows, sharding):
    return _factors(rows, sharding, dist.Gamma(2.0, 1.0), dist.Poisson)


def binary_matrix(rows, sharding):
    return _factors(rows, sharding, dist.Normal(0.0, 1.0), lambda x: dist.Bernoulli(logits=x))


EXACT = [logistic, mixture, sparse_gp]
ALSO_EXACT = [
    auto_normal,
    proximal,
    laplace,
    diagonal_from_random_starts,
    normal_gamma,
    random_intercepts,
    local_rates,
    learned_parameters,
    optim_steps,
    steps_on_a_kept_plan,
    sparse_gp_under_an_optimizer,
]
NOISY = [minibatches, draws, gp_from_a_loader, narrow_on_one_rank, count_matrix, binary_matrix]


def run(case, rows=slice(0, COUNT), sharding=None):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    return case(rows, sharding)
