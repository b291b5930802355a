"""Refined posteriors against numerical integration, and the diagnosis where nothing can help."""

import itertools
import math
from functools import partial
from unittest import mock

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoDelta, AutoNormal

from pyro_cvi import CVI
from pyro_cvi.fitting.initialization import restarts
from pyro_cvi.posterior.refinement import budget, nodes
from tests.helpers import assert_close, make, normal_vector, observe
from tests.refinement import models
from tests.refinement.models import assert_matches, midpoints, on_grid, refined


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_gaussian_hierarchy_equals_dense_integration(is_centred, dtype):
    data = models.grouped_data()
    posterior = refined(partial(models.intercepts, is_centred=is_centred), *data)
    assert_matches(posterior, models.intercepts_truth(*data), 0.03, 0.03, 0.02)
    assert "over tau, sigma at" in posterior.diagnosis.verdict
    assert len(posterior.sample(2000)["tau"].unique()) > 1000  # and not just the nodes


@pytest.mark.parametrize("kind", [AutoNormal, AutoDelta])
def test_other_guides_lead_to_the_same_posterior(kind):
    data = models.grouped_data(effect_sd=1.0)
    model = partial(models.intercepts, is_centred=False)
    cvi = CVI(model, kind(model))
    cvi.fit(*data)
    assert_matches(cvi.refine(*data), models.intercepts_truth(*data), 0.04, 0.04, 0.03)


def test_nodes_that_memory_cannot_keep_are_fitted_again():
    data = models.grouped_data()
    with mock.patch.object(nodes, "_KEPT_ELEMENTS", 500):
        posterior = refined(models.intercepts, *data)
    assert_matches(posterior, models.intercepts_truth(*data), 0.03, 0.03, 0.02)


def test_an_autoregression_weight_is_a_hyperparameter():
    y = 0.3 * torch.randn(40).cumsum(0) + 0.5 * torch.randn(40)

    def model():
        phi, x = pyro.sample("phi", dist.Normal(0.5, 0.3)), normal_vector("x", 40, 10.0)
        pyro.factor("steps", dist.Normal(phi * x[:-1], 0.3).log_prob(x[1:]).sum())
        observe(dist.Normal(x, 0.5), y)

    def log_density(phi):
        steps = (torch.eye(40)[1:] - phi[:, None, None] * torch.eye(40)[:-1]) / 0.3
        precision = steps.mT @ steps + torch.eye(40) / 100
        marginal = dist.MultivariateNormal(0 * y, precision.inverse() + torch.eye(40) / 4)
        mass = -precision.logdet() / 2 - 40 * math.log(10) - 39 * math.log(0.18 * math.pi) / 2
        return dist.Normal(0.5, 0.3).log_prob(phi) + mass + marginal.log_prob(y)

    posterior = refined(model)
    assert_matches(posterior, on_grid(log_density, phi=midpoints(-1, 2, 300)), 0.02, 0.02, 0.01)
    assert "over phi at" in posterior.diagnosis.verdict


@pytest.mark.parametrize(
    ("counts", "how"),
    [
        ([0.0, 1.0, 1.0, 2.0] * 8, "importance weights"),
        ([0.0, 2.0, 0.0, 2.0, 1.0] * 16, "Hamiltonian"),
    ],
)
def test_the_gap_within_a_node_is_corrected(counts, how):
    y = torch.tensor(counts)
    posterior = refined(models.binary_groups, y)
    assert_matches(posterior, models.binary_groups_truth(y), 0.12, 0.1, 0.25)
    assert f"nodes, with {how}" in posterior.diagnosis.verdict


def test_chains_serve_where_the_rest_is_not_gaussian():
    y = dist.Poisson(dist.Gamma(1.0, 0.5).sample((60,))).sample()

    def model():
        shape = pyro.sample("shape", dist.Exponential(1.0))
        with pyro.plate("rows", 60):
            pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(shape, 0.5))), obs=y)

    def log_density(shape):
        return dist.GammaPoisson(shape[:, None], 0.5).log_prob(y).sum(-1) - shape

    posterior = refined(model)
    assert_matches(posterior, on_grid(log_density, shape=midpoints(0, 4, 400)), 0.1, 0.1, 0.25)
    assert "jointly, with Hamiltonian" in posterior.diagnosis.verdict


@pytest.mark.parametrize("spelling", ["traced", "escaped"])
def test_skew_is_corrected(spelling):
    def model():
        w = pyro.sample("w", dist.Normal(0.0, 4.0))
        if spelling == "escaped":
            float(w.detach())
        observe(dist.Bernoulli(logits=w), torch.ones(8))

    def log_density(w):
        return dist.Normal(0.0, 4.0).log_prob(w) + 8 * w.sigmoid().log()

    with (
        mock.patch.object(budget, "MOST_DRAWS", 1024),
        mock.patch.object(restarts, "_LEAST_WORK", 0),
    ):
        posterior = refined(model, tol=0.05)
    assert_matches(posterior, on_grid(log_density, w=midpoints(-10, 30, 800)), 0.01, 0.01, 0.01)


def test_no_draw_breaks_a_bound_that_a_latent_moves():
    def model():
        rate = pyro.sample("rate", dist.Normal(0.5, 0.25))
        observe(dist.Exponential(rate + 0.02), torch.ones(1))

    def log_density(rate):
        return dist.Normal(0.5, 0.25).log_prob(rate) + (rate + 0.02).log() - rate - 0.02

    cvi, _ = make(model, families={"rate": dist.Delta})
    cvi.fit()
    with pyro.validation_enabled(False):
        posterior = cvi.refine()
    assert posterior.sample(5000)["rate"].min() > -0.02
    assert_matches(posterior, on_grid(log_density, rate=midpoints(-0.02, 3, 800)), 0.02, 0.02, 0.01)


@pytest.mark.parametrize("spelling", ["assignments", "summed"])
def test_a_mixture_is_summed_over_its_assignments(spelling):
    y = torch.randn(40) + 2.5 * (torch.arange(40) % 3 == 0)

    def model():
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        shift = pyro.sample("shift", dist.Normal(2.0, 0.5))
        with pyro.plate("rows", 40):
            if spelling == "assignments":
                fn = dist.Normal(shift * pyro.sample("z", dist.Bernoulli(share)), 1.0)
            else:
                weights = dist.Categorical(torch.stack([1 - share, share]))
                fn = dist.MixtureSameFamily(weights, dist.Normal(shift * torch.arange(2), 1.0))
            pyro.sample("y", fn, obs=y)

    def parts(share, shift):
        near = (1 - share[..., None]).log() + dist.Normal(0.0, 1.0).log_prob(y)
        return near, share[..., None].log() + dist.Normal(shift[..., None], 1.0).log_prob(y)

    def log_density(share, shift):
        prior = dist.Beta(2.0, 2.0).log_prob(share) + dist.Normal(2.0, 0.5).log_prob(shift)
        return prior + torch.logaddexp(*parts(share, shift)).sum(-1)

    posterior = refined(model)
    truth = on_grid(log_density, share=midpoints(0, 1, 100), shift=midpoints(-1, 5, 120))
    assert_matches(posterior, truth, 0.02, 0.02, 0.01)
    draws = posterior.sample(4000)
    assert draws.keys() == {"share", "shift"}
    if spelling == "assignments":
        near, far = parts(draws["share"], draws["shift"])
        assert_close(posterior.summary()["z"].mean, (far - near).sigmoid().mean(0), 0.03)


def test_a_markov_chain_is_summed_over_its_paths():
    y = torch.tensor([0.1, 1.4, 0.6, 2.0, -0.3])
    moves = torch.tensor([[0.8, 0.2], [0.3, 0.7]])

    def model():
        shift, state = pyro.sample("shift", dist.Normal(1.5, 0.4)), 0
        for t in pyro.markov(range(5)):
            state = pyro.sample(f"z{t}", dist.Categorical(moves[state]))
            pyro.sample(f"y{t}", dist.Normal(shift * state, 0.7), obs=y[t])

    paths, shifts = torch.tensor(list(itertools.product((0, 1), repeat=5))), midpoints(-1, 4, 200)
    before = torch.nn.functional.pad(paths[:, :-1], (1, 0))
    joint = dist.Normal(shifts[:, None, None] * paths, 0.7).log_prob(y) + moves[before, paths].log()
    joint = joint.sum(-1) + dist.Normal(1.5, 0.4).log_prob(shifts)[:, None]
    posterior = refined(model)
    assert_matches(
        posterior, on_grid(lambda _: joint.logsumexp(-1), shift=shifts), 0.02, 0.02, 0.01
    )
    states = torch.stack([posterior.summary()[f"z{t}"].mean for t in range(5)])
    assert_close(states, joint.logsumexp(0).softmax(0) @ paths.double(), 0.03)


def test_discrete_latents_that_cannot_be_summed_keep_the_guides_draws():
    def model():
        first, second = (pyro.sample(name, dist.Bernoulli(0.5)) for name in "ab")
        pyro.sample("y", dist.Normal(first + second, 1.0), obs=torch.tensor(1.6))

    joint = dist.Normal(torch.tensor([[0.0, 1.0], [1.0, 2.0]]), 1.0).log_prob(torch.tensor(1.6))
    posterior = refined(model)
    assert_close(posterior.log_evidence, joint.exp().mean().log(), 0.01)
    assert_close(posterior.summary()["a"].mean, joint[1].exp().sum() / joint.exp().sum(), 0.03)


@pytest.mark.filterwarnings("ignore:CVI's starts led")
@pytest.mark.parametrize("init_loc_fn", [None, lambda site: torch.tensor(2.0)])
def test_several_modes_are_flagged(init_loc_fn):
    def model():
        observe(
            dist.Normal(pyro.sample("w", dist.Normal(0.0, 2.0)) ** 2, 0.3), torch.full((9,), 4.0)
        )

    found = refined(model, init_loc_fn=init_loc_fn).diagnosis
    assert not found.reliable and "several modes" in found.verdict and "'w'" in found.verdict


def test_a_mixture_whose_labels_switch_is_flagged():
    y = torch.randn(40) + 2.2 * (torch.arange(40) % 2)

    def model():
        means = normal_vector("means", 2, 3.0)
        with pyro.plate("rows", 40):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)))
            pyro.sample("y", dist.Normal(means[z], 1.3), obs=y)

    posterior = refined(model)
    order = posterior.sample(1000)["means"].diff().sign()
    assert order.unique().numel() == 2 and "several modes" in posterior.diagnosis.verdict


@pytest.mark.filterwarnings("ignore:CVI did not converge")
def test_a_horseshoes_many_scales_are_flagged():
    x = torch.randn(20, 60)

    def model():
        tau = pyro.sample("tau", dist.HalfCauchy(0.1))
        with pyro.plate("columns", 60):
            w = pyro.sample("w", dist.Normal(0.0, tau * pyro.sample("lam", dist.HalfCauchy(1.0))))
        observe(dist.Normal(x @ w, 0.5), 3 * x[:, 0])

    with mock.patch.object(budget, "_MOST_WORK", 3e5):
        posterior = refined(model, max_steps=30)
    assert not posterior.diagnosis.reliable
    assert "too many scales in lam" in posterior.diagnosis.verdict
    assert "Unreliable" in repr(posterior.summary())


def test_nodes_that_nothing_can_confirm_say_so():
    y = torch.tensor([0.0, 2.0, 0.0, 2.0, 1.0]).repeat(200)
    with mock.patch.object(budget, "_FEWEST_CHAINS", 10**6):
        found = refined(models.binary_groups, y).diagnosis
    assert not found.reliable and "nothing has confirmed" in found.verdict


def test_an_sd_that_does_not_exist_is_flagged():
    def model():
        pyro.sample("free", dist.HalfCauchy(1.0))

    posterior = refined(model)
    assert not posterior.diagnosis.reliable and "tails of free" in posterior.diagnosis.verdict
    assert_close(posterior.quantiles([0.5, 0.75])["free"], [1.0, 1 + math.sqrt(2)], 0.03)
