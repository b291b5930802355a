import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, TraceEnum_ELBO
from pyro.infer.autoguide import init_to_median, init_to_value
from pyro.ops.indexing import Vindex

from examples import gaussian_mixture, topic_model
from tests.helpers import assert_close, fit, make, normal_vector, observe, pyro_loss
from tests.test_published import LargestTensor

CENTRES = [[-6.0, 0.0], [0.0, 7.0], [6.0, -1.0]]


def clusters(rows=150):
    return torch.tensor(CENTRES)[
        torch.multinomial(torch.tensor([0.5, 0.3, 0.2]), rows, True)
    ] + torch.randn(rows, 2)


def spherical(x):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
    mean = pyro.sample("mean", dist.Normal(torch.zeros(3, 2), 10.0).to_event(2))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 2.0))
    with pyro.plate("rows", len(x)):
        z = pyro.sample("z", dist.Categorical(weights))
        pyro.sample("x", dist.Normal(mean[z], scale).to_event(1), obs=x)


def recovered(guide):
    return torch.cdist(torch.tensor(CENTRES), guide.marginal("mean").mean).amin(1).max() < 1


@pytest.mark.parametrize(
    "model", [spherical, lambda x: gaussian_mixture.model(x, 3)], ids=["spherical", "wishart"]
)
def test_three_clusters_are_found_on_every_seed(model, float32):
    found = 0
    for seed in range(20):
        pyro.set_rng_seed(seed)
        found += int(recovered(fit(model, clusters())[1]))
    assert found >= 19


def test_a_chosen_start_decides_the_labels_unless_it_is_symmetric():
    x, start = clusters(), torch.tensor(CENTRES)[[2, 0, 1]]
    _, guide, _ = fit(
        spherical, x, init_loc_fn=init_to_value(values={"mean": start + 1}, fallback=init_to_median)
    )
    assert_close(guide.marginal("mean").mean, start, atol=0.6)
    assert recovered(
        fit(spherical, x, init_loc_fn=init_to_value(values={"mean": torch.zeros(3, 2)}))[1]
    )


def components():
    weight = pyro.sample("weight", dist.Beta(1.0, 1.0))
    with pyro.plate("components", 2):
        mean, tau = (
            pyro.sample("mean", dist.Normal(0.0, 5.0)),
            pyro.sample("tau", dist.Gamma(2.0, 2.0)),
        )
    return weight, torch.stack([1 - weight, weight]), mean, tau.rsqrt()


def selecting(select, **infer):
    def model(y):
        _, weights, mean, scale = components()
        with pyro.plate("rows", len(y)):
            z = pyro.sample("z", dist.Categorical(weights), infer=infer)
            pyro.sample("y", dist.Normal(select(mean, z), select(scale, z)), obs=y)

    return model


def by_bernoulli(y):
    weight, _, mean, scale = components()
    with pyro.plate("rows", len(y)):
        z = pyro.sample("z", dist.Bernoulli(weight))
        pyro.sample(
            "y",
            dist.Normal(z * mean[1] + (1 - z) * mean[0], z * scale[1] + (1 - z) * scale[0]),
            obs=y,
        )


def by_one_hot(y):
    _, weights, mean, scale = components()
    with pyro.plate("rows", len(y)):
        z = pyro.sample("z", dist.OneHotCategorical(weights))
        pyro.sample("y", dist.Normal(z @ mean, (z * scale).sum(-1)), obs=y)


def by_factor(y):
    _, weights, mean, scale = components()
    densities = dist.Normal(mean, scale).log_prob(y[:, None])
    with pyro.plate("rows", len(y)):
        z = pyro.sample("z", dist.Categorical(weights))
        pyro.factor("y", densities.gather(1, z[:, None]).squeeze(1))


def summed_out(y):
    _, weights, mean, scale = components()
    observe(dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(mean, scale)), y)


def in_a_loop(y):
    _, weights, mean, scale = components()
    for row in pyro.plate("rows", len(y)):
        z = pyro.sample(f"z_{row}", dist.Categorical(weights))
        pyro.sample(f"y_{row}" if row else "y", dist.Normal(mean[z], scale[z]), obs=y[row])


SPELLINGS = {
    "enumerated": selecting(lambda x, z: x[z], enumerate="parallel"),
    "vindex": selecting(lambda x, z: Vindex(x)[..., z]),
    "gather": selecting(lambda x, z: x.gather(0, z)),
    "where": selecting(lambda x, z: torch.where(z == 0, x[0], x[1])),
    **{
        model.__name__: model
        for model in (by_bernoulli, by_one_hot, by_factor, summed_out, in_a_loop)
    },
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_a_mixture_give_one_answer(name):
    y = torch.cat([torch.randn(20) - 2, 0.6 * torch.randn(12) + 2])
    expected, expected_guide, _ = fit(selecting(lambda x, z: x[z]), y)
    result, guide, report = fit(SPELLINGS[name], y, loss=TraceEnum_ELBO(max_plate_nesting=1))
    assert {site.kind for site in report.values()} == {"conjugate"}
    assert_close(result.loss, expected.loss, atol=1e-5)
    for site in ("mean", "tau"):
        assert_close(
            *(each.marginal(site).mean.sort()[0] for each in (guide, expected_guide)), atol=2e-3
        )


def test_the_loss_of_a_summed_out_mixture_bounds_pyros_from_above():
    y = torch.cat([torch.randn(20) - 2, 0.6 * torch.randn(12) + 2])
    cvi, guide = make(summed_out)
    loss = cvi.fit(y).loss
    assert_close(cvi.evaluate_loss(y), loss, atol=1e-5)
    mean, error = pyro_loss(summed_out, guide, y)
    assert mean - 4 * error < loss < mean + 1


def test_masked_rows_of_a_summed_out_mixture_count_for_nothing():
    y = torch.cat([torch.randn(20) - 2, 0.6 * torch.randn(12) + 2])

    def masked(y):
        _, weights, mean, scale = components()
        with pyro.poutine.mask(mask=torch.arange(len(y)) < 32):
            observe(dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(mean, scale)), y)

    assert_close(
        fit(masked, torch.cat([y, torch.ones(5)]))[0].loss, fit(summed_out, y)[0].loss, atol=1e-5
    )


def test_a_multivariate_summed_out_mixture():
    x = clusters(60)

    def model(summed):
        with pyro.plate("components", 3):
            precision = pyro.sample("precision", dist.Wishart(torch.tensor(4.0), torch.eye(2) / 4))
            mean = normal_vector("mean", 2, 10.0)
        with pyro.plate("rows", len(x)):
            weights = dist.Categorical(torch.ones(3))
            z = slice(None) if summed else pyro.sample("z", weights)
            each = dist.MultivariateNormal(mean[z], precision_matrix=precision[z])
            pyro.sample("x", dist.MixtureSameFamily(weights, each) if summed else each, obs=x)

    assert_close(fit(model, True)[0].loss, fit(model, False)[0].loss, atol=1e-5)


def test_no_tensor_has_a_matrix_for_each_row(float32, monkeypatch):
    """Beyond the one table of statistics, which has a cap on its size."""
    monkeypatch.setattr("pyro_cvi.compiler.planning.vector_tables._MOST_ELEMENTS", 10**6)
    x = 4 * torch.randn(5, 10)[torch.randint(5, (20_000,))] + torch.randn(20_000, 10)
    cvi, _ = make(gaussian_mixture.model)
    with LargestTensor() as largest:
        cvi.step(x, 5)
    assert largest.elements <= x.numel()


def test_no_tensor_has_the_vocabulary_for_each_token(float32):
    doc, word = torch.randint(50, (10_000,)), torch.randint(3000, (10_000,))
    cvi, guide = make(topic_model.model)
    with LargestTensor() as largest:
        losses = [cvi.step(doc, word, 50, 3000, 4) for _ in range(3)]
    assert largest.elements <= 10 * len(doc)
    assert losses[2] - 1e-3 < losses[1] < losses[0]
    # The fixed point of the topics, given the responsibilities, by hand.
    counts = torch.zeros(3000, 4).index_add_(0, word, guide.marginal("z").probs)
    assert_close(guide.marginal("phi").concentration, counts.T + 0.25, atol=1e-4)


def test_a_chain_has_the_marginals_of_brute_force():
    y, transition = (
        torch.randn(7),
        torch.tensor([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]]),
    )
    means = torch.tensor([-1.0, 0.0, 1.0])

    def model():
        z = 0
        for t in pyro.markov(range(7)):
            z = pyro.sample(f"z_{t}", dist.Categorical(transition[z]))
            pyro.sample(f"y_{t}", dist.Normal(means[z], 0.8), obs=y[t])

    result, guide, report = fit(model)
    paths = torch.tensor(list(itertools.product(range(3), repeat=7)))
    before = torch.cat([torch.zeros_like(paths[:, :1]), paths[:, :-1]], 1)
    joint = (transition[before, paths].log() + dist.Normal(means[paths], 0.8).log_prob(y)).sum(1)
    assert report["z_0"].structure == "chain" and len(report["z_0"].block) == 7
    assert_close(result.loss, -joint.logsumexp(0))
    drawn = torch.stack([torch.stack(list(guide().values())) for _ in range(400)])
    for t in range(7):
        assert_close(
            guide.marginal(f"z_{t}").probs,
            torch.zeros(3).index_add_(0, paths[:, t], joint.softmax(0)),
        )
    stays = (paths[:, 1:] == paths[:, :-1]).double().mean(1) @ joint.softmax(0)
    assert_close((drawn[:, 1:] == drawn[:, :-1]).double().mean(), stays, atol=0.04)


def test_a_long_chain_matches_the_forward_algorithm():
    emissions, transition = torch.randn(3001, 3), torch.randn(3, 3)

    def model():
        z = pyro.sample("z", dist.Categorical(logits=emissions).to_event(1))
        pyro.factor("transitions", transition[z[:-1], z[1:]].sum())

    forward = emissions[0].log_softmax(0)
    for row in emissions[1:].log_softmax(1):
        forward = (forward[:, None] + transition).logsumexp(0) + row
    assert_close(fit(model)[0].loss, -forward.logsumexp(0))


def test_a_loop_of_discrete_latents_reaches_the_mean_field_fixed_point():
    field = torch.randn(5)

    def model():
        spin = 2 * pyro.sample("z", dist.Bernoulli(logits=field).to_event(1)) - 1
        pyro.factor("ring", -0.6 * (spin * spin.roll(1)).sum())

    result, guide, report = fit(model, tol=1e-6)
    mean = 2 * guide.marginal("z").mean - 1
    assert report["z"].structure is None and "no simple chain" in report["z"].note
    assert_close(mean, (field / 2 - 0.6 * (mean.roll(1) + mean.roll(-1))).tanh(), atol=1e-5)
    assert (torch.tensor(result.losses).diff() < 1e-12).all()


@pytest.mark.parametrize(
    "mean", [lambda z: [0.0, 2.0][z], lambda z: 2.0 if z == 1 else 0.0], ids=["list", "if"]
)
def test_a_discrete_latent_read_into_python_still_gets_bayes_rule(mean):
    def model():
        pyro.sample(
            "y",
            dist.Normal(mean(pyro.sample("z", dist.Categorical(torch.ones(2)))), 1.0),
            obs=torch.tensor(1.5),
        )

    _, guide, report = fit(model)
    assert report["y"].kind == "sampled"
    assert_close(guide.marginal("z").probs[1], torch.tensor(1.0).sigmoid(), atol=1e-6)


def test_point_estimates_make_it_em():
    y = torch.cat([torch.randn(20) - 2, 0.6 * torch.randn(12) + 2])
    _, guide, _ = fit(
        selecting(lambda x, z: x[z]), y, families={"mean": dist.Delta, "weight": dist.Delta}
    )
    chance, tau = guide.marginal("z").probs, guide.marginal("tau").mean
    assert_close(guide.median()["weight"], chance[:, 1].mean(), atol=1e-3)
    assert_close(
        guide.median()["mean"], tau * (y @ chance) / (tau * chance.sum(0) + 1 / 25), atol=1e-3
    )


def test_new_rows_are_predicted_with_the_assignments_hidden():
    def model(rows, y=None):
        mean = normal_vector("mean", 2, 5.0)
        with pyro.plate("rows", rows):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)))
            pyro.sample("y", dist.Normal(mean[z], 0.1), obs=y)

    _, guide, _ = fit(model, 40, 3 * torch.randn(40).sign())
    predictive = Predictive(model, guide=pyro.poutine.block(guide, hide=["z"]), num_samples=5)
    assert_close(predictive(7)["y"].abs(), torch.full((5, 7), 3.0), atol=0.5)


@pytest.mark.parametrize("known", [False, True], ids=["latent means", "known means"])
@pytest.mark.parametrize("spelling", ["covariance_matrix", "precision_matrix", "scale_tril"])
def test_a_known_covariance_with_selected_means(spelling, known):
    centres, tril = torch.tensor([[-4.0, 0], [4, 1]]), torch.tensor([[1.0, 0], [0.5, 0.7]])
    y = centres[torch.arange(300) % 2] + torch.randn(300, 2) @ tril.T
    matrix = getattr(dist.MultivariateNormal(torch.zeros(2), scale_tril=tril), spelling)

    def model():
        prior = dist.Normal(torch.zeros(2, 2), 10.0).to_event(2)
        means = centres if known else pyro.sample("means", prior)
        with pyro.plate("rows", 300):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)))
            pyro.sample("y", dist.MultivariateNormal(means[z], **{spelling: matrix}), obs=y)

    result, guide, report = fit(model)
    loss, error = pyro_loss(model, guide, particles=50)
    assert report["y"].kind == "conjugate" and abs(result.loss - loss) < 4 * error + 1e-4
