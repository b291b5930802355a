"""Learned ``pyro.param``s against exact marginal likelihoods, closed forms and differences."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch import nn
from torch.distributions import constraints

from pyro_cvi import CVIError
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from tests.helpers import (
    assert_close,
    fit,
    make,
    normal_vector,
    observe,
    regression_data,
    squared_exponential,
)


def positive(name, value=1.0):
    return pyro.param(name, torch.as_tensor(value), constraint=constraints.positive)


def real(name, value=0.0):
    return pyro.param(name, torch.as_tensor(value))


def kernel(x, variance, length):
    return squared_exponential(x, length, variance, 1e-3)


def maximized(objective, *start):
    point = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [point], max_iter=200, tolerance_change=1e-13, line_search_fn="strong_wolfe"
    )

    def closure():
        optimizer.zero_grad()
        (loss := -objective(*point)).backward()
        return loss

    optimizer.step(closure)
    return point.detach(), closure().item()


@pytest.mark.parametrize("way", ["centred", "whitened", "adam"])
def test_kernel_parameters_are_those_of_the_marginal_likelihood(way, dtype):
    x = 6 * torch.rand(50)
    y = 1 + 2 * x.sin() + 0.3 * torch.randn(50)

    def model():
        covariance, mean = kernel(x, positive("variance"), positive("length")), real("mean")
        if way == "whitened":
            f = mean + torch.linalg.cholesky(covariance) @ normal_vector("z", 50)
        else:
            f = pyro.sample("f", dist.MultivariateNormal(mean.expand(50), covariance))
        observe(dist.Normal(f, positive("noise")), y)

    def evidence(variance, length, noise, mean):
        covariance = kernel(x.double(), variance.exp(), length.exp()) + (
            2 * noise
        ).exp() * torch.eye(50)
        return dist.MultivariateNormal(mean.expand(50), covariance).log_prob(y.double())

    result, _, _ = fit(model, optim=pyro.optim.Adam({"lr": 0.1}) if way == "adam" else None)
    best, loss = maximized(evidence, 0, 0, 0, 0)
    found = [pyro.param(name).log() for name in ("variance", "length", "noise")] + [
        pyro.param("mean")
    ]
    exact = dtype == torch.float64 and way != "adam"
    assert_close(torch.stack(found).detach(), best, atol=1e-3 if exact else 3e-2)
    assert_close(result.loss, loss, atol=1e-6 if exact else 3e-3)
    assert way == "adam" or result.steps <= 25


X = torch.randn(30, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > 0).double()


def hidden_walk():
    def noise(sd):
        return dist.MultivariateNormal(torch.zeros(1), sd * torch.eye(1))

    prior = dist.GaussianHMM(
        noise(1.0), real("a", [[1.0]]), noise(positive("q")), torch.eye(1), noise(0.5), duration=30
    )
    return dist.Bernoulli(logits=pyro.sample("x", prior)[:, 0])


def mixture():
    with pyro.plate("rows", 30, dim=-1):
        z = pyro.sample(
            "z",
            dist.Categorical(pyro.param("p", torch.ones(2) / 2, constraint=constraints.simplex)),
        )
    return dist.Normal(
        (normal_vector("m", 2) + real("m0", [0.0, 0.0]))[z], positive("s", [1.0, 1.0])[z]
    )


def autoregression():
    x = normal_vector("x", 30, 5.0)
    pyro.factor("moves", -(x[1:] - real("a") * x[:-1]).square().sum())
    return dist.Poisson(x.exp())


def w():
    return normal_vector("w", 3)


# Each starts its parameters at zero, at one or all equal, which the analysis treats specially.
LIKELIHOODS = {
    "offset": lambda: dist.Bernoulli(logits=X @ w() + real("b")),
    "factor of zero": lambda: dist.Bernoulli(logits=X @ (weights := w()) + real("a") * weights[0]),
    "factor of one": lambda: dist.Poisson((real("a", 1.0) * normal_vector("u", 30)).exp()),
    "equal scales": lambda: dist.Normal(X @ normal_vector("w", 3, positive("s", [1.0] * 3)), 1.0),
    "inside a link": lambda: dist.StudentT(positive("df", 3.0), X @ w(), positive("s")),
    "kink": lambda: dist.Laplace(X @ w() * real("a", 1.0) + real("b"), positive("s")),
    "power": lambda: dist.Normal(
        X @ w(), pyro.sample("t", dist.Gamma(2.0, 2.0)) ** real("p", -0.5)
    ),
    "gamma prior": lambda: dist.Poisson(pyro.sample("t", dist.Gamma(positive("a"), positive("b")))),
    "beta prior": lambda: dist.Bernoulli(pyro.sample("t", dist.Beta(positive("a"), 1.0))),
    "cubature": lambda: dist.Categorical(
        logits=X @ torch.stack([w(), normal_vector("v", 3)], -1) + real("b", [0.0, 0.0])
    ),
    "increments": lambda: dist.Poisson(
        (real("d") + positive("s") * normal_vector("z", 30, 0.1)).cumsum(0).exp()
    ),
    "gp": lambda: dist.Bernoulli(
        logits=pyro.sample(
            "f",
            dist.MultivariateNormal(
                real("m").expand(30), kernel(X[:, 0], positive("v"), positive("l"))
            ),
        )
    ),
    "hidden walk": hidden_walk,
    "mixture": mixture,
    "autoregression": autoregression,
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_gradient_is_that_of_the_loss(name):
    cvi, guide = make(lambda: observe(LIKELIHOODS[name](), Y), optim=pyro.optim.SGD({"lr": 0.0}))
    for _ in range(3):
        cvi.step()
    engine = cvi._driver.engine
    estimate = engine.estimate(program := cvi._program((), {}))
    parameters = Parameters.of(estimate.plan.trace)
    start, gradient, differences = parameters.read(), parameters.gradient(estimate), []
    for unit in 1e-4 * torch.eye(len(start)):
        losses = []
        for sign in (1, -1):
            parameters.write(start + sign * unit)
            losses.append(engine.loss(guide._adapter().carried(estimate, engine.plan(program))))
        differences.append((losses[1] - losses[0]) / 2e-4)
    assert_close(gradient, differences, atol=2e-3, rtol=1e-3)
    assert gradient.abs().max() > 1e-2


def test_a_prior_variance_takes_its_closed_form():
    x, y = regression_data()

    def model():
        observe(dist.Normal(x @ normal_vector("w", 3, positive("v", [1.0] * 3).sqrt()), 0.5), y)

    make(model)[0].step()
    covariance = (torch.eye(3) + 4 * x.T @ x).inverse()
    assert_close(
        pyro.param("v").detach(), (4 * covariance @ x.T @ y).square() + covariance.diagonal()
    )


def test_a_mixture_of_parameters_is_fitted_as_by_em():
    y = torch.cat([torch.randn(60) - 3, 0.5 * torch.randn(120) + 2])

    def model():
        weights = pyro.param("weights", torch.ones(2) / 2, constraint=constraints.simplex)
        means, scales = real("means", [-1.0, 1.0]), positive("scales", [1.0, 1.0])
        with pyro.plate("rows", 180):
            z = pyro.sample("z", dist.Categorical(weights))
            pyro.sample("y", dist.Normal(means[z], scales[z]), obs=y)

    cvi, _ = make(model)
    cvi.step()
    shares = dist.Normal(torch.tensor([-1.0, 1.0]), 1.0).log_prob(y[:, None]).softmax(-1)
    means = y @ shares / shares.sum(0)
    variances = ((y[:, None] - means).square() * shares).sum(0) / shares.sum(0)
    for name, truth in {
        "weights": shares.mean(0),
        "means": means,
        "scales": variances.sqrt(),
    }.items():
        assert_close(pyro.param(name).detach(), truth, atol=1e-6)
    assert cvi.fit().converged
    assert_close(
        pyro.param("means").detach(), torch.stack([y[:60].mean(), y[60:].mean()]), atol=0.02
    )


@pytest.mark.parametrize("noise", ["batches", "draws", "escape"])
def test_parameters_are_learned_through_noise(noise):
    x, y = regression_data(200)

    def model(noise):
        weights = normal_vector("w", 3, positive("spread"))
        if noise == "escape":
            weights.sum().item()
        with pyro.plate("rows", 200, subsample_size=50 if noise == "batches" else None) as rows:
            mean = (
                (x[rows] * weights).clamp(min=-1e3).sum(-1)
                if noise == "draws"
                else x[rows] @ weights
            )
            pyro.sample("y", dist.Normal(mean + real("b"), positive("sd", 3.0)), obs=y[rows])

    exact, _, _ = fit(model, None)
    truth = torch.stack([pyro.param(name).detach() for name in ("b", "sd")])
    result, _, _ = fit(model, noise, num_samples=32 if noise == "escape" else None)
    assert_close(result.loss, exact.loss, atol=0.2)
    assert_close(torch.stack([pyro.param(name).detach() for name in ("b", "sd")]), truth, atol=0.03)


@pytest.mark.parametrize("local", [False, True], ids=["store", "module-local"])
def test_a_module(local):
    x, y = regression_data()

    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.linear = PyroModule[nn.Linear](3, 1)
            self.linear.weight = PyroSample(dist.Normal(torch.zeros(1, 3), 1.0).to_event(2))
            self.noise = PyroParam(torch.tensor(2.0), constraints.positive)

        def forward(self):
            observe(dist.Normal(self.linear(x)[:, 0], self.noise), y)

    def evidence(bias, noise):
        return dist.MultivariateNormal(
            bias.expand(40), x @ x.T + (2 * noise).exp() * torch.eye(40)
        ).log_prob(y)

    with pyro.settings.context(module_local_params=local):
        model = Model()
        result, _, _ = fit(model)
        found = torch.stack([model.linear.bias[0], model.noise.log()]).detach()
    best, loss = maximized(evidence, 0, 0)
    assert_close(found, best, atol=1e-3)
    assert_close(result.loss, loss, atol=1e-5)


def test_a_random_initial_value_is_not_taken_for_a_minibatch():
    x, y = regression_data()
    result, _, _ = fit(
        lambda: observe(dist.Normal(x @ w() + pyro.param("b", torch.randn(())), 0.5), y)
    )
    assert result.steps < 8


def test_a_model_of_parameters_alone():
    y = 3 + 2 * torch.randn(50)
    fit(lambda: observe(dist.Normal(real("m"), positive("s")), y))
    assert_close(pyro.param("m").detach(), y.mean(), atol=1e-4)
    assert_close(pyro.param("s").detach(), y.std(correction=0), atol=1e-4)


def test_the_users_optimizer_gets_svis_gradient():
    y = torch.tensor([1.0, 3.0])

    def model():
        observe(dist.Normal(pyro.sample("z", dist.Normal(real("m"), 1.0)), 1.0), y)

    make(model, optim=pyro.optim.SGD({"lr": 0.1}))[0].step()
    assert_close(pyro.param("m").detach(), 0.1 * 4 / 3)
    assert not pyro.param("m").grad.any()


@pytest.mark.parametrize("optim", [None, pyro.optim.SGD({"lr": 0.1})], ids=["own", "sgd"])
def test_a_failed_step_leaves_the_parameters(optim):
    def model():
        if (mean := real("m")) != 0:
            raise KeyboardInterrupt
        observe(dist.Normal(pyro.sample("z", dist.Normal(mean.sin(), 1.0)), 1.0), torch.ones(3))

    with pytest.raises(KeyboardInterrupt):
        make(model, optim=optim)[0].step()
    assert pyro.param("m") == 0


def test_errors_name_the_parameter_or_the_site():
    def no_gradient():
        observe(
            dist.Normal(pyro.sample("z", dist.Normal(real("root").sqrt(), 1.0)), 1.0), torch.ones(3)
        )

    with pytest.raises(CVIError, match="parameter 'root' is not finite"):
        make(no_gradient)[0].step()
    with pytest.raises(CVIError, match="site 'z' depends on a parameter"):
        make(lambda: pyro.sample("z", dist.Uniform(0.0, positive("top"))))[0].step()


@pytest.mark.parametrize("optim", [None, pyro.optim.Adam({"lr": 0.02})], ids=["own", "adam"])
def test_batches_with_only_local_latents_go_on_until_the_parameters_settle(optim):
    y = 3 + 2 * torch.randn(200)

    def model():
        mean, sd = real("mean"), positive("sd")
        with pyro.plate("rows", 200, subsample_size=50) as rows:
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, sd)), 1.0), obs=y[rows])

    fit(model, optim=optim)
    assert_close(pyro.param("mean").detach(), y.mean(), atol=0.05)
    assert_close(pyro.param("sd").detach(), (y.var(correction=0) - 1).sqrt(), atol=0.05)
