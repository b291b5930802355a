"""What ``pyro_cvi.gp`` cannot do is named, and leaves the model as it was."""

import copy
import subprocess
import sys

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from gpytorch import likelihoods, mlls, variational

from pyro_cvi import CVIError, gp
from tests.gp.models import Logistic, Model, curve, grid, independent, labels, setup, their_loss
from tests.helpers import assert_close


class Tempered(variational.VariationalStrategy):
    def kl_divergence(self):
        return super().kl_divergence() / 2


class Renamed(variational.VariationalStrategy):
    """It adds, but replaces nothing."""

    def describe(self):
        return "mine"


def orthogonal(plain):
    return variational.OrthogonallyDecoupledVariationalStrategy(
        plain, grid(), variational.DeltaVariationalDistribution(8)
    )


@pytest.mark.parametrize(
    "options, name",
    [
        ({"strategy": variational.CiqVariationalStrategy}, "CiqVariationalStrategy"),
        ({"strategy": variational.BatchDecoupledVariationalStrategy}, "BatchDecoupled"),
        ({"strategy": Tempered}, "Tempered"),
        ({"wrap": orthogonal}, "OrthogonallyDecoupled"),
        ({"strategy": variational.CiqVariationalStrategy, "wrap": independent(2)}, "Ciq"),
        ({"distribution": variational.DeltaVariationalDistribution}, "DeltaVariational"),
    ],
)
def test_other_strategies_and_distributions(options, name):
    with pytest.raises(NotImplementedError, match=name) as caught:
        setup(Model(grid(), **options), Logistic(), 10)
    assert isinstance(caught.value, CVIError) and "Use one of" in str(caught.value)


@pytest.mark.parametrize("kind", [mlls.PredictiveLogLikelihood, mlls.GammaRobustVariationalELBO])
def test_objectives_that_are_not_the_elbo(kind):
    with pytest.raises(CVIError, match=kind.__name__):
        gp.CVI(kind(likelihoods.GaussianLikelihood(), Model(grid()), num_data=10))


def test_a_subclass_that_changes_nothing_is_accepted():
    x, f = curve()
    cvi, mll = setup(Model(grid(), Renamed), likelihoods.GaussianLikelihood(), 80, frozen=True)
    assert_close(cvi.fit(x, f).loss, their_loss(mll, x, f).item())


class Shifted(Model):
    def __call__(self, x):
        return super().__call__(x) + 1.0


class Rebuilt(Model):
    def __call__(self, x):
        q = super().__call__(x)
        return type(q)(q.mean, q.lazy_covariance_matrix)


class WithLatent(Logistic):
    def forward(self, function_samples):
        return super().forward(function_samples + pyro.sample("bias", dist.Normal(0.0, 1.0)))


def with_nan(tensor):
    return tensor.index_fill(0, torch.tensor(3), torch.nan)


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda x, y: (x, with_nan(y)), "site 'y'"),
        (lambda x, y: (x, y + 2), "site 'y'"),
        (lambda x, y: (with_nan(x), y), "NaN"),
        (lambda x, y: (x, y[:, None]), "shape"),
        (lambda x, y: (x, y[:-1]), "shape"),
        (lambda x, y: (x[:0], y[:0]), "no inputs"),
        (lambda x, y: (x.expand(2, -1)[..., None], y), "batch_shape"),
    ],
)
@pytest.mark.parametrize("method", ["step", "fit"])
def test_bad_data_changes_nothing(change, words, method):
    x, f = curve()
    y, (cvi, mll) = labels(f), setup(Model(grid()), Logistic(), 80)
    cvi.step(x, y)
    before = copy.deepcopy(mll.state_dict())
    with pytest.raises(CVIError, match=words):
        getattr(cvi, method)(*change(x, y))
    assert all(map(torch.equal, before.values(), mll.state_dict().values()))
    assert cvi.step(x, y) > cvi.evaluate_loss(x, y)


@pytest.mark.parametrize(
    "model, likelihood, words",
    [
        (Shifted, Logistic, "as it is"),
        (Rebuilt, Logistic, "as it is"),
        (Model, WithLatent, "'bias'.*PyroGP"),
    ],
)
def test_models_that_are_more_than_a_gp(model, likelihood, words):
    cvi, mll = setup(model(grid()), likelihood(), 8)
    with pytest.raises(CVIError, match=words):
        cvi.step(grid(), torch.ones(8))
    assert not mll.model.variational_strategy.variational_params_initialized


def test_bad_arguments():
    cvi, mll = setup(Model(grid()), Logistic(), 8)
    batch = grid(), torch.ones(8)
    for call, words in [
        (lambda: gp.CVI(mll, pyro.optim.Adam({})), "torch.optim"),
        (lambda: gp.CVI(mll, step_size=2), "step_size"),
        (lambda: cvi.fit(grid()), "no targets"),
        (lambda: cvi.fit([(*batch, 1)]), "inputs, targets"),
        (lambda: cvi.fit(iter([(grid(4), torch.ones(4))])), "not an iterator"),
        (lambda: setup(Model(grid()), Logistic(), 8, beta=0.0)[0].step(*batch), "beta"),
    ]:
        with pytest.raises(CVIError, match=words):
            call()


def test_an_interrupted_fit_leaves_a_model_that_predicts():
    x, f = curve(400)

    def batches():
        for rows in torch.randint(400, (40, 100)):
            yield x[rows], f[rows]
        raise KeyboardInterrupt

    cvi, mll = setup(Model(grid(20)), likelihoods.GaussianLikelihood(), 400)
    with pytest.raises(KeyboardInterrupt):
        cvi.fit(batches())
    assert (mll.model(x).mean - f).abs().mean() < 0.05


class Invalid(gpytorch.kernels.Kernel):
    def forward(self, x1, x2, diag=False, **_):
        return 1 - self.covar_dist(x1, x2, diag=diag, square_dist=True)


def test_no_jitter_hides_a_kernel_that_is_not_one():
    model = Model(grid())
    model.covar_module = Invalid()
    with pytest.raises(CVIError, match="not positive definite"):
        setup(model, Logistic(), 8)[0].step(grid(), torch.ones(8))
    assert model.variational_strategy.jitter_val == 1e-6


def test_gpytorch_is_loaded_on_demand():
    code = "import sys, pyro_cvi; assert 'gpytorch' not in sys.modules; pyro_cvi.gp.FullGP"
    subprocess.run([sys.executable, "-c", code], check=True)
