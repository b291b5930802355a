"""Neural networks and GPs."""

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib import gp
from pyro.infer import TraceMeanField_ELBO, autoguide
from sklearn.datasets import load_digits
from torch import nn

from benchmarks.swap.case import Case, normal, positive


def _digits() -> tuple[torch.Tensor, torch.Tensor]:
    pixels, labels = load_digits(return_X_y=True)
    return torch.tensor(pixels, dtype=torch.float32) / 16, torch.tensor(labels)


def _autoencoder(has_global: bool) -> Case:
    encoder = nn.Sequential(nn.Linear(64, 400), nn.Softplus(), nn.Linear(400, 16))
    decoder = nn.Sequential(nn.Linear(8, 400), nn.Softplus(), nn.Linear(400, 64))

    def model(x, batch):
        pyro.module("decoder", decoder)
        prior = dist.Gamma(torch.ones(64), 0.01).to_event(1)
        sd = pyro.sample("precision", prior).rsqrt() if has_global else 0.15
        with pyro.plate("images", len(x), subsample_size=batch) as rows:
            pyro.sample("x", dist.Normal(decoder(normal("code", 8)), sd).to_event(1), obs=x[rows])

    def guide(x, batch):
        pyro.module("encoder", encoder)
        if has_global:
            shape, rate = (
                positive("shape", torch.full((64,), 10.0)),
                positive("rate", torch.ones(64)),
            )
            pyro.sample("precision", dist.Gamma(shape, rate).to_event(1))
        with pyro.plate("images", len(x), subsample_size=batch) as rows:
            loc, log_scale = encoder(x[rows]).chunk(2, -1)
            pyro.sample("code", dist.Normal(loc, log_scale.exp()).to_event(1))

    x = _digits()[0] + 0.05 * torch.randn(1797, 64)
    return Case(model, guide, (x, 256), judged_on=(x, None), draws=10)


def autoencoder() -> Case:
    return _autoencoder(False)


def autoencoder_with_global() -> Case:
    return _autoencoder(True)


def neural_network() -> Case:
    """With 102,410 weights."""

    def model(x, y, batch):
        layers = [
            (normal(f"weight_{k}", a, b, scale=a**-0.5), normal(f"bias_{k}", b))
            for k, (a, b) in enumerate([(64, 300), (300, 266), (266, 10)])
        ]
        with pyro.plate("images", len(x), subsample_size=batch) as rows:
            hidden = x[rows]
            for weight, bias in layers[:-1]:
                hidden = (hidden @ weight + bias).relu()
            logits = hidden @ layers[-1][0] + layers[-1][1]
            pyro.sample("y", dist.Categorical(logits=logits), obs=y[rows])

    guide = autoguide.AutoNormal(model, init_loc_fn=autoguide.init_to_median, init_scale=0.01)
    # On the 1,797 images alone, the best q for so many weights is the prior.
    x, y = (tensor.repeat_interleave(20, 0) for tensor in _digits())
    x = x + 0.2 * torch.randn_like(x)
    return Case(model, guide, (x, y, 256), judged_on=(x, y, None), draws=12)


def _labelled_curve(rows: int) -> tuple[torch.Tensor, torch.Tensor]:
    x = 10 * torch.rand(rows, 1)
    return x, torch.bernoulli((3 * x[:, 0].sin()).sigmoid())


def sparse_gp() -> Case:
    inducing = torch.linspace(0, 10, 15)[:, None]
    module = gp.models.VariationalSparseGP(
        *_labelled_curve(500), gp.kernels.RBF(1), inducing, gp.likelihoods.Binary(), jitter=1e-3
    )
    return Case(module.model, module.guide, loss=TraceMeanField_ELBO(), draws=300)


def full_gp() -> Case:
    module = gp.models.VariationalGP(
        *_labelled_curve(100), gp.kernels.Matern32(1), gp.likelihoods.Binary(), jitter=1e-3
    )
    return Case(module.model, module.guide, loss=TraceMeanField_ELBO(), draws=100)


CASES = [autoencoder, autoencoder_with_global, neural_network, sparse_gp, full_gp]
