"""A latent choice from a softmax, however it is spelled."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import assert_close, fit, normal_vector, pyro_loss

SPELLINGS = {
    "logits": lambda theta, doc: {"logits": theta[doc]},
    "logits with a slice": lambda theta, doc: {"logits": theta[doc, :]},
    "log_softmax": lambda theta, doc: {"logits": theta.log_softmax(-1)[doc]},
    "softmax first": lambda theta, doc: {"probs": theta.softmax(-1)[doc]},
    "softmax last": lambda theta, doc: {"probs": torch.softmax(theta[doc], dim=1)},
}


def model(spelling, doc, y):
    with pyro.plate("documents", 4):
        theta = normal_vector("theta", 3)
    with pyro.plate("tokens", len(y)):
        z = pyro.sample("z", dist.Categorical(**spelling(theta, doc)))
        pyro.sample("y", dist.Normal(torch.tensor([-2.0, 0, 2])[z], 1.0), obs=y)


@pytest.mark.parametrize("expectation", ["auto", "laplace"])
def test_spellings_agree(expectation):
    doc, y = torch.randint(4, (40,)), 2 * torch.randn(40)
    losses = [fit(model, x, doc, y, expectation=expectation)[0].loss for x in SPELLINGS.values()]
    assert_close(losses, losses[:1] * len(losses), atol=1e-5)


@pytest.mark.parametrize(
    "spelling",
    [
        SPELLINGS["logits"],
        lambda theta, doc: {"probs": theta.softmax(0)[doc]},  # not along the classes
        lambda theta, doc: {"logits": theta[doc[:, None], torch.tensor([0, 0, 2])]},
    ],
)
def test_the_loss_is_pyros(spelling):
    args = spelling, torch.randint(4, (12,)), 2 * torch.randn(12)
    result, guide, _ = fit(model, *args, tol=0.01)
    mean, error = pyro_loss(model, guide, *args)
    assert abs(result.loss - mean) < 4 * error + 0.05
