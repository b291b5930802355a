import math
import sys
from unittest import mock
from xml.etree import ElementTree

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, config_enumerate
from pyro.infer.autoguide import AutoNormal

from pyro_cvi import CVI, CVIError
from pyro_cvi.posterior.diagnostics import importance
from tests.helpers import (
    assert_close,
    gaussian_posterior,
    make,
    normal_vector,
    observe,
    regression_data,
)

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")


def diagnosed(model, *args, draws=1000, **options):
    cvi, _ = make(model, **options)
    cvi.fit(*args)
    with mock.patch.object(importance, "DRAWS", draws):
        return cvi.diagnose(*args)


def linear(x, y):
    observe(dist.Normal(x @ normal_vector("w", x.shape[1]), 0.5), y)


def test_an_exact_posterior_passes_with_its_evidence(dtype):
    x, y = regression_data()
    found = diagnosed(linear, x, y, draws=100)
    assert found.reliable and found.pareto_k < 0 and found.verdict.startswith("Good")
    assert_close(
        -found.log_evidence, gaussian_posterior(x, y, torch.zeros(3), torch.eye(3), 0.5)[2], 1e-3
    )


def test_weights_correct_the_elbo_to_the_evidence():
    def model():
        observe(dist.Bernoulli(logits=pyro.sample("w", dist.Normal(0.0, 2.0))), torch.ones(3))

    grid = torch.linspace(-20, 20, 4001)
    truth = (dist.Normal(0.0, 2.0).log_prob(grid).exp() @ grid.sigmoid() ** 3 / 100).log()
    found = diagnosed(model)
    assert found.reliable
    assert_close(found.log_evidence, truth, 0.02)


def test_a_diagonal_q_on_correlated_weights_is_flagged():
    x, y = regression_data(columns=4)
    found = diagnosed(linear, x / 10 + x[:, :1], y, draws=4000, covariance="diagonal")
    assert not found.reliable and found.pareto_k > 0.7 and "Unreliable" in repr(found)


def test_a_funnel_is_flagged():
    def funnel():
        normal_vector("x", 9, (pyro.sample("v", dist.Normal(0.0, 3.0)) / 2).exp())

    found = diagnosed(funnel)
    assert not found.reliable and found.pareto_k > 0.7


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.9])
def test_smoothing_equals_arvizs(shape):
    import arviz

    logs = ((torch.rand(4000) ** -shape - 1) / shape).log()
    ours, k = importance.smoothed(logs)
    theirs, their_k = arviz.psislw(logs.sort().values.numpy())
    assert_close(k, float(their_k), 1e-3)
    assert_close(ours.log_softmax(0), theirs, 1e-2)


def test_an_enumerated_latent_is_summed_over():
    @config_enumerate
    def model(y):
        shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(shift + 10 * z, 1.0), obs=y)

    noise = torch.randn(20)
    y = noise + 10 * (torch.arange(20) % 2)
    cvi = CVI(model, AutoNormal(poutine.block(model, hide=["z"])), None, TraceEnum_ELBO(1, 1))
    cvi.fit(y)
    with mock.patch.object(importance, "DRAWS", 50):
        found = cvi.diagnose(y)
    truth = dist.MultivariateNormal(torch.zeros(20), 1 + torch.eye(20)).log_prob(noise)
    assert_close(found.log_evidence, truth - 20 * math.log(2), 0.01)


def test_what_has_no_weights_is_refused():
    def batches(x, y):
        w = normal_vector("w", 3)
        with pyro.plate("rows", len(x), subsample_size=20) as rows:
            pyro.sample("y", dist.Normal(x[rows] @ w, 1.0), obs=y[rows])

    with pytest.raises(CVIError, match="plate 'rows' takes a subsample"):
        make(batches)[0].diagnose(*regression_data())
    with pytest.raises(CVIError, match="gives w point estimates"):
        diagnosed(linear, *regression_data(), draws=5, families={"w": dist.Delta})


def test_arviz_summarizes_plots_and_cross_validates(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    import arviz

    x, y = regression_data()
    y[0] = math.nan

    def model():
        mean = pyro.deterministic("mean", x @ normal_vector("w", 3))
        with poutine.mask(mask=~y.isnan()):
            observe(dist.Normal(mean, 0.7), y)

    cvi, guide = make(model)
    cvi.fit()
    data = cvi.to_arviz()
    assert_close(arviz.summary(data, ["w"])["mean"].tolist(), guide.marginal("w").mean, 0.02)
    assert len(arviz.plot_forest(data, var_names=["w"], combined=True)[0].get_yticks()) == 3
    errors = data.posterior_predictive["y"].values - data.posterior["mean"].values
    assert_close(errors.std(), 0.7, 0.02)
    # Leave-one-out in closed form, from the precision of all the targets.
    precision = (x[1:] @ x[1:].mT + 0.49 * torch.eye(39)).inverse()
    left_out = dist.Normal(0.0, precision.diag().rsqrt()).log_prob(
        precision @ y[1:] / precision.diag()
    )
    assert_close(arviz.loo(data).elpd_loo, left_out.sum(), 0.3)


def test_without_arviz_the_remedy_is_named():
    with mock.patch.dict(sys.modules, arviz=None), pytest.raises(CVIError, match="pip install"):
        make(linear)[0].to_arviz(*regression_data())


def test_reports_are_well_formed_in_a_notebook():
    def model():
        pyro.sample("a<b", dist.Normal(0.0, 1.0))

    cvi, guide = make(model)
    cvi.fit()
    for table in (cvi.explain(), guide.summary()):
        assert ElementTree.fromstring(table._repr_html_()).find("tbody/tr/td").text == "a<b"
    page = diagnosed(model, draws=5)._repr_html_()
    assert ElementTree.fromstring(page).find("b").text.startswith("Good")


@pytest.mark.parametrize("broadcasts", [True, False])
def test_a_guide_is_vectorized_only_if_that_gives_the_same_weights(broadcasts):
    runs = []

    def model():
        runs.append(None)
        pyro.sample("b", dist.Normal(pyro.sample("a", dist.Normal(0.0, 1.0)), 1.0))

    def guide():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(a if broadcasts else a.sum(), 1.0))

    with mock.patch.object(importance, "DRAWS", 100):
        found = CVI(model, guide).diagnose()
    assert found.pareto_k == -math.inf and abs(found.log_evidence) < 1e-8
    assert (len(runs) < 10) == broadcasts
