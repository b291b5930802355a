"""Models that read the guide's parameters, and not only its draws."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib import gp
from pyro.infer import TraceMeanField_ELBO

from pyro_cvi import CVI, AutoNatural
from tests.guides.custom.helpers import assert_same_as_svi, positive, real, stepped, swapped, value
from tests.helpers import assert_close, gaussian_process, observe, pyro_loss


def test_an_expectation_written_by_hand_gives_the_exact_posterior():
    y = torch.tensor([1.0, 2.0, 6.0])

    def model():
        pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.factor("y", -((y - real("m")) ** 2 + positive("s") ** 2).sum() / 2)

    def guide():
        pyro.sample("z", dist.Normal(real("m"), positive("s")))

    cvi = swapped(model, guide)
    stepped(cvi, 8)
    assert_close([value("m"), value("s")], [9 / 4, 0.5], atol=1e-6)
    assert cvi.explain()["z"].adopted and cvi.explain()["y"].kind == "sampled"


def gamma():
    def model():
        pyro.sample("z", dist.Gamma(2.0, 1.0))
        observe(dist.Poisson(positive("a") / positive("b")), torch.ones(3))

    return model, lambda: pyro.sample("z", dist.Gamma(positive("a"), positive("b")))


def beside_the_latent():
    def model():
        observe(dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), positive("s")), torch.ones(3))

    return model, lambda: pyro.sample("z", dist.Normal(real("m"), positive("s")))


def without_a_statement():
    held = []

    def guide():
        held[:] = [real("m")]
        pyro.sample("z", dist.Normal(held[0], positive("s")))

    return lambda: observe(
        dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), held[0] * torch.ones(3)
    ), guide


@pytest.mark.parametrize("make", [gamma, beside_the_latent, without_a_statement])
def test_any_other_reading_leaves_the_site_to_optim(make):
    assert "which other terms read" in assert_same_as_svi(make)["z"].note


def fixed_kernel():
    kernel = gp.kernels.RBF(1)
    kernel.requires_grad_(False)
    return kernel


@pytest.mark.parametrize("whiten", [False, True], ids=["plain", "whitened"])
@pytest.mark.parametrize("sparse", [False, True], ids=["full", "sparse"])
@pytest.mark.parametrize("kind", ["binary", "counts"])
def test_pyros_gps_reach_the_optimum_of_the_plain_program(kind, sparse, whiten):
    x = torch.linspace(0, 10, 12)
    likelihood, observed = {
        "binary": (gp.likelihoods.Binary(), lambda f: dist.Bernoulli(logits=f)),
        "counts": (gp.likelihoods.Poisson(), lambda f: dist.Poisson(f.exp())),
    }[kind]
    y, kernel = observed(3 * x.sin() + (kind == "counts")).sample(), fixed_kernel()
    if sparse:
        module = gp.models.VariationalSparseGP(x, y, kernel, x.clone(), likelihood, whiten=whiten)
        module.Xu.requires_grad_(False)
    else:
        module = gp.models.VariationalGP(x, y, kernel, likelihood, whiten=whiten)
    stepped(
        CVI(module.model, module.guide, loss=TraceMeanField_ELBO()),
        100 if kind == "binary" else 200,
    )

    def plain():
        observe(observed(gaussian_process("f", kernel(x) + 1e-6 * torch.eye(12))), y)

    best = CVI(plain, guide := AutoNatural(plain)).fit()
    loss, error = pyro_loss(module.model, module.guide)
    assert loss < best.loss + 0.4 + 3 * error
    assert (
        (module(x)[0] - guide.marginal("f").mean).abs() < 0.6 * guide.marginal("f").stddev
    ).all()


def test_a_gp_with_classes_and_a_prior_on_its_kernel(float32):
    x = torch.linspace(0, 9, 45)
    y, kernel = (x // 3.01).long(), gp.kernels.RBF(1)
    kernel.lengthscale = pyro.nn.PyroSample(dist.LogNormal(0.0, 0.3))
    module = gp.models.VariationalSparseGP(
        x, y, kernel, x[::6].clone(), gp.likelihoods.MultiClass(3), latent_shape=(3,), jitter=1e-3
    )
    cvi = swapped(module.model, module.guide)
    stepped(cvi, 5)
    assert cvi.explain()["u"].adopted
    stepped(cvi, 25)
    assert (module(x)[0].argmax(0) == y).float().mean() > 0.9
