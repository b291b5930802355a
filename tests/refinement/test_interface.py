"""What a refined posterior offers, what refine refuses, and the marks in a fit's summary."""

import copy
import io
import math
from functools import partial
from xml.etree import ElementTree

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormalizingFlow

from pyro_cvi import CVI, CVIError
from tests.helpers import assert_close, make, normal_vector, observe, regression_data
from tests.refinement import models
from tests.refinement.models import GROUPS, refined


def test_the_posterior_serves_as_a_guide(dtype):
    group, y = models.grouped_data()
    posterior = refined(models.intercepts, group, y)
    summary, draws = posterior.summary(), posterior.sample(3000)
    assert draws["effect"].shape == (3000, GROUPS) and draws["tau"].dtype == dtype
    assert_close(draws["effect"].mean(0), summary["effect"].mean, 0.03)
    assert_close(draws["tau"].quantile(0.95), summary["tau"].upper, 0.03)
    assert_close(posterior.median()["tau"], draws["tau"].median(), 0.02)
    assert posterior.quantiles([0.05, 0.95])["effect"].shape == (2, GROUPS)
    for parallel in (False, True):
        found = Predictive(models.intercepts, guide=posterior, num_samples=300, parallel=parallel)(
            group
        )
        assert found["y"].reshape(300, -1).shape == (300, len(group))
        assert_close(found["tau"].mean(), summary["tau"].mean, 0.04)
    saved = io.BytesIO()
    torch.save(posterior, saved)
    saved.seek(0)
    assert torch.equal(torch.load(saved, weights_only=False).summary()["mu"].sd, summary["mu"].sd)
    for bad in (lambda: posterior.sample(0.5), lambda: posterior.quantiles([2])):
        with pytest.raises(CVIError, match="must be"):
            bad()


def test_the_guide_and_the_parameters_stay_and_a_seed_gives_one_result(capsys):
    def model(x, y):
        noise = pyro.param("noise", torch.tensor(1.0), constraint=dist.constraints.positive)
        w = normal_vector("w", 3, pyro.sample("scale", dist.HalfNormal(1.0)))
        observe(dist.Normal(x @ w, noise), y)

    data = regression_data()
    cvi, guide = make(model, covariance="diagonal", progress=True)
    cvi.fit(*data)
    before = copy.deepcopy(dict(pyro.get_param_store().named_parameters()))
    results = []
    for _ in range(2):
        pyro.set_rng_seed(1)
        with torch.inference_mode():
            results.append(cvi.refine(*data))
    after = dict(pyro.get_param_store().named_parameters())
    assert after.keys() == before.keys() and all(torch.equal(after[k], before[k]) for k in after)
    assert results[0].log_evidence == results[1].log_evidence > -cvi.evaluate_loss(*data)
    assert results[0].diagnosis.reliable and not results[0].sample(2)["w"].requires_grad
    assert "refine: " in capsys.readouterr().err


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")
def test_masked_rows_are_left_out_and_arviz_reads_the_draws(monkeypatch):
    monkeypatch.setattr("pyro_cvi.posterior.diagnostics.arviz.DRAWS", 50)
    x, y = regression_data()

    def model(x, y):
        w, sigma = normal_vector("w", 3), pyro.sample("sigma", dist.HalfNormal(1.0))
        with poutine.mask(mask=~y.isnan()):
            observe(dist.Normal(x @ w, sigma), y)

    without = refined(model, x[1:], y[1:])
    y[0] = math.nan
    posterior = refined(model, x, y)
    assert_close(posterior.log_evidence, without.log_evidence, 0.01)
    data = posterior.to_arviz(x, y)
    assert data.log_likelihood["y"].shape == (4, 50, 39)
    assert_close(float(data.posterior["sigma"].mean()), without.summary()["sigma"].mean, 0.03)


def test_draws_of_tied_supports_equal_their_closed_forms():
    x, counts = torch.randn(12, 2), torch.tensor([3.0, 1.0, 6.0])

    def model():
        probs = pyro.sample("probs", dist.Dirichlet(torch.ones(3)))
        pyro.sample("counts", dist.Multinomial(10, probs), obs=counts)
        precision = pyro.sample("precision", dist.Wishart(torch.tensor(5.0), torch.eye(2)))
        observe(dist.MultivariateNormal(torch.zeros(2), precision_matrix=precision), x)

    median = refined(model).median()
    assert_close(median["probs"], (counts + 1) / 13, 0.005)
    assert_close(median["precision"], 17 * (torch.eye(2) + x.mT @ x).inverse(), 0.02)


def test_what_cannot_be_refined_is_refused():
    def linear(x, y, size=None, noise=0):
        w = normal_vector("w", 3)
        with pyro.plate("rows", len(x), subsample_size=size) as rows:
            mean = x[rows] @ w + noise * torch.randn(())
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y[rows])

    data = regression_data()
    cvi, _ = make(linear)
    with pytest.raises(CVIError, match="Call fit before refine"):
        cvi.refine(*data)
    cvi.fit(*data)
    assert cvi.refine(*data).diagnosis.reliable  # its random number goes unused
    with pytest.raises(CVIError, match="plate 'rows' takes a subsample"):
        cvi.refine(*data, size=10)
    with pytest.raises(CVIError, match="random numbers of its own"):
        cvi.refine(*data, noise=1)
    flow = AutoNormalizingFlow(linear, partial(dist.transforms.iterated, 1, dist.transforms.planar))
    cvi = CVI(linear, flow, pyro.optim.Adam({}), Trace_ELBO())
    cvi.step(*data)
    with pytest.raises(CVIError, match="site 'w' is left to optim"):
        cvi.refine(*data)


def marked(model, *args, **options):
    cvi, guide = make(model, **options)
    cvi.step(*args)
    summary = guide.summary()
    names = {line.split()[0].split("[")[0] for line in repr(summary).splitlines() if " * " in line}
    caption = ElementTree.fromstring(summary._repr_html_()).find("caption")
    assert ("refine" in repr(summary)) == (caption is not None) == bool(names)
    return names


@pytest.mark.parametrize("is_centred", [True, False])
def test_the_summary_marks_a_hierarchys_scale_alone(is_centred):
    assert marked(partial(models.intercepts, is_centred=is_centred), *models.grouped_data()) == {
        "tau"
    }


def test_the_summary_marks_nothing_that_is_exact():
    def model(x, y):
        scale = pyro.sample("precision", dist.Gamma(2.0, 2.0)).rsqrt()
        observe(dist.Normal(x @ normal_vector("w", 3, scale), scale), y)

    assert not marked(model, *regression_data())
