import gpytorch
import pyro.distributions as dist
import pytest
import torch
from gpytorch import kernels, likelihoods, means

from pyro_cvi import CVIError, gp
from tests.gp.models import Logistic, curve, grid, labels, noisy
from tests.helpers import assert_close, fit, gaussian_process, observe, squared_exponential


def fixed_kernel(length=0.7, variance=4.0):
    kernel = kernels.ScaleKernel(kernels.RBFKernel()).initialize(outputscale=variance)
    kernel.base_kernel.lengthscale = length
    return kernel.requires_grad_(False)


def test_regression_predicts_as_the_closed_form():
    x, f = curve(30)
    y, likelihood = noisy(f) + 3, likelihoods.GaussianLikelihood().initialize(noise=0.09)
    mean = means.ConstantMean().initialize(constant=3.0).requires_grad_(False)
    model = gp.FullGP(
        fixed_kernel(), likelihood.requires_grad_(False), x, y, mean=mean, jitter=1e-10
    )
    assert model.fit().steps <= 2
    kernel = squared_exponential(torch.cat([x, grid()]), 0.7, 4.0, 0.0)
    gain = kernel[30:, :30] @ (kernel[:30, :30] + 0.09 * torch.eye(30)).inverse()
    predicted = model(grid())
    assert isinstance(predicted, gpytorch.distributions.MultivariateNormal)
    assert_close(predicted.mean, 3 + gain @ (y - 3), 2e-5)
    assert_close(predicted.covariance_matrix, kernel[30:, 30:] - gain @ kernel[:30, 30:], 2e-5)


def test_classification_predicts_as_a_plain_pyro_gp():
    x, f = curve(30)
    y, covariance = labels(f), squared_exponential(torch.cat([x, grid()]), 0.7, 4.0)
    plain, guide, _ = fit(
        lambda: observe(dist.Bernoulli(logits=gaussian_process("f", covariance)[:30]), y)
    )
    model = gp.FullGP(fixed_kernel(), Logistic(), x, y)
    assert_close(30 * model.fit().loss, plain.loss, 1e-4)
    assert_close(model(grid()).mean, guide.marginal("f").mean[30:], 2e-3)
    assert_close(model(grid()).variance, guide.marginal("f").variance[30:], 2e-3)


def test_a_batch_of_kernels_gives_classes():
    x, f = curve(40)
    y = torch.stack([f, -f, x - 1], -1).argmax(-1)
    kernel = kernels.RBFKernel(batch_shape=torch.Size([3])).requires_grad_(False)
    model = gp.FullGP(kernel, likelihoods.SoftmaxLikelihood(3, 3, False), x, y)
    assert model.fit().converged
    assert (model(x).mean.argmax(-1) == y).double().mean() > 0.85


def test_the_kernel_is_learned_and_saved_in_the_datas_type(float32):
    x, f = curve(50)

    def build():
        kernel = kernels.ScaleKernel(kernels.MaternKernel())
        return gp.FullGP(kernel, likelihoods.StudentTLikelihood(), x.double(), y.double())

    y = noisy(f)
    model, fresh = build(), build()
    assert model.fit().converged and 0.03 < model.likelihood.noise < 0.2
    fresh.load_state_dict(model.state_dict())
    assert_close(fresh(x.double()).mean, model(x.double()).mean)


def test_inputs_and_targets_must_match():
    with pytest.raises(CVIError, match="one target each"):
        gp.FullGP(fixed_kernel(), Logistic(), grid(), torch.ones(7))
