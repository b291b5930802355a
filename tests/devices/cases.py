"""A short use of every family, structure, method and kind of guide, for data on any device."""

import gpytorch
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO, autoguide

from pyro_cvi import CVI, AutoNatural, gp
from tests.gp import models
from tests.guides.checkpoints import programs
from tests.helpers import normal_vector, observe
from tests.zoo import ZOO, data


def natural(model, target, guide=None, **options):
    def use(x, y):
        own = AutoNatural(model, **(guide or {}))
        cvi = CVI(model, own, max_steps=3, **options)
        loss = cvi.fit(x, y).loss
        cvi.step(x, y)
        cvi.load_state_dict(cvi.state_dict())
        cvi.step(x, y)
        summaries = [*own.median().values(), *own.quantiles([0.1]).values()]
        return loss, [*own(x, y).values(), *own.parameters(), *summaries]

    return use, target


def adopted(kind, name="half_cauchy_scale"):
    def use(x, y):
        guide = kind(ZOO[name][0])
        guide(x, y)
        cvi = CVI(ZOO[name][0], guide, pyro.optim.Adam({}), Trace_ELBO())
        return [cvi.step(x, y) for _ in range(2)][-1], list(guide.parameters())

    return use, "real"


def chain(x, y):
    walk = normal_vector("steps", len(y), pyro.sample("sd", dist.HalfNormal(1.0))).cumsum(0)
    observe(dist.Poisson(walk.exp()), y)


def arrow(x, y):
    effects = normal_vector("effects", 600)[torch.arange(len(y)) * 20]
    observe(dist.Bernoulli(logits=x @ normal_vector("w", 3) + effects), y)


def graph(x, y):
    """A non-centred field on an irregular graph, with a soft sum-to-zero."""
    field, areas = normal_vector("field", 700), torch.arange(700, device=y.device)
    pyro.factor("smooth", -(field - field[areas * 13 % 700]).square().sum() - field.sum().square())
    level, sd = normal_vector("level", 1), pyro.sample("sd", dist.HalfNormal(1.0))
    observe(dist.Poisson((level + sd * field[areas[: 3 * len(y)]]).exp()), y.repeat(3))


def low_rank(x, y):
    weights = normal_vector("w", 540).tanh().view(-1, 3).mean(0)
    observe(dist.Bernoulli(logits=x @ weights), y)


def sparse_gp(x, y):
    model, likelihood = models.Model(x[:6]).to(x), gpytorch.likelihoods.BernoulliLikelihood()
    mll = gpytorch.mlls.VariationalELBO(likelihood.to(x), model, len(x))
    cvi = gp.CVI(mll, max_steps=2)
    loss = cvi.fit(x, y).loss
    cvi.step(x, y).backward()
    return loss, list(mll.parameters())


_LOGISTIC = ZOO["logistic"][0], "binary"
CASES = {name: natural(model, target) for name, (model, _, target) in ZOO.items()} | {
    "chain": natural(chain, "count"),
    "arrow": natural(arrow, "binary"),
    "graph": natural(graph, "count"),
    "low rank": natural(low_rank, "binary"),
    "batches and a parameter": natural(programs.batches, "binary"),
    "L-BFGS": natural(programs.kernel, "binary"),
    "diagonal": natural(*_LOGISTIC, {"covariance": "diagonal"}),
    "point": natural(*_LOGISTIC, {"families": {"w": dist.Delta}}),
    "Student-t": natural(*_LOGISTIC, {"families": {"w": dist.StudentT}}, update="gradient"),
    "sampled": natural(*_LOGISTIC, expectation="sampled"),
    "Algorithm 1": natural(*_LOGISTIC, expectation="sampled", num_samples=4, step_size=0.5),
    "delta": natural(*_LOGISTIC, expectation="delta"),
    "proximal": natural(*_LOGISTIC, update="proximal"),
    "AutoNormal": adopted(autoguide.AutoNormal),
    "AutoMultivariateNormal": adopted(autoguide.AutoMultivariateNormal),
    "AutoLowRankMultivariateNormal": adopted(autoguide.AutoLowRankMultivariateNormal),
    "sparse GP": (sparse_gp, "binary"),
}


def prepared(name, dtype, device="cpu"):
    """The case as a function of nothing, from a fresh start."""
    use, target = CASES[name]
    pyro.set_rng_seed(0)
    args = [x.to(device, dtype if x.is_floating_point() else None) for x in data(target)]

    def run():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        return use(*args)

    return run


def kinds(tensors):
    return {(x.dtype, x.device.type) for x in tensors if x.is_floating_point()}
