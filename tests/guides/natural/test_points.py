"""Point estimates of probabilities and of precision matrices, which take EM's step."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO

from pyro_cvi import AutoNatural
from tests.helpers import assert_close, fit, observe

POINTS = dict.fromkeys(["p", "shares", "precision"], dist.Delta)


def model(flips, classes, vectors):
    observe(dist.Bernoulli(pyro.sample("p", dist.Beta(2.0, 3.0))), flips, "flips")
    shares = pyro.sample("shares", dist.Dirichlet(torch.full((3,), 2.0)))
    observe(dist.Categorical(shares), classes, "classes")
    precision = pyro.sample("precision", dist.Wishart(5.0, torch.eye(2)))
    observe(dist.MultivariateNormal(torch.zeros(2), precision_matrix=precision), vectors, "vectors")


def test_each_is_its_posterior_mode_and_can_be_saved(dtype, tmp_path):
    args = torch.tensor([1.0, 1, 0, 1]), torch.tensor([0, 0, 2, 0, 1]), torch.randn(9, 2)
    result, guide, report = fit(model, *args, families=POINTS)
    modes = {
        "p": 4 / 7,
        "shares": torch.tensor([4, 2, 2]) / 8,
        "precision": 11 * (torch.eye(2) + args[2].T @ args[2]).inverse(),
    }
    assert result.steps <= 2 and {report[name].family for name in POINTS} == {"Delta"}
    assert_close(result.loss, Trace_ELBO().loss(model, guide, *args), atol=1e-4)
    torch.save(guide.state_dict(), tmp_path / "guide.pt")
    pyro.clear_param_store()
    (loaded := AutoNatural(model)).load_state_dict(torch.load(tmp_path / "guide.pt"))
    for name, mode in modes.items():
        assert_close(loaded(*args)[name], mode, atol=1e-5)
        assert_close(guide.marginal(name).mean, mode, atol=1e-5)
        assert not guide.summary()[name].sd.any()
