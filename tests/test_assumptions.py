"""What the package relies on in torch, Pyro and GPyTorch beyond their documented interfaces."""

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormal
from torch.distributions import constraints

from pyro_cvi.tracing.missing import is_from_validation
from tests.gp import models

ONE, EYE = torch.ones(2), torch.eye(2)


def hidden_markov():
    noise = dist.Normal(ONE, 1.0).to_event(1)
    return dist.GaussianHMM(noise, EYE, noise, EYE, noise, duration=3)


# How to make an object, and the private names that are read from it.
PRIVATE = {
    "Tensor": (lambda: ONE, "_version _make_wrapper_subclass _is_all_true _is_any_true"),
    "torch._C": (
        lambda: torch._C,
        "DisableTorchFunctionSubclass _jit_get_schemas_for_operator _storage_Use_Count",
    ),
    "kernel": (lambda: torch.ops.aten.add.Tensor, "_schema is_view tags overloadpacket"),
    "torch.utils": (lambda: torch.utils, "_python_dispatch _pytree"),
    "Module": (torch.nn.Module, "_apply _parameters _load_from_state_dict"),
    "Normal": (lambda: dist.Normal(0.0, 1.0), "_validate_args _validate_sample"),
    "Beta": (lambda: dist.Beta(ONE, ONE), "_dirichlet"),
    "OneHotCategorical": (lambda: dist.OneHotCategorical(ONE), "_categorical"),
    "Multinomial": (lambda: dist.Multinomial(3, ONE), "_categorical"),
    "MultivariateNormal": (lambda: dist.MultivariateNormal(ONE, EYE), "_unbroadcasted_scale_tril"),
    "Wishart": (lambda: dist.Wishart(3 * ONE, EYE), "_unbroadcasted_scale_tril _dist_chi2"),
    "LowRank": (
        lambda: dist.LowRankMultivariateNormal(ONE, EYE, ONE),
        "_unbroadcasted_cov_factor _unbroadcasted_cov_diag",
    ),
    "mask": (lambda: dist.Normal(0.0, 1.0).mask(False), "_mask"),
    "GaussianHMM": (hidden_markov, "_init _trans _obs"),
    "runtime": (lambda: poutine.runtime, "_PYRO_STACK"),
    "param store": (pyro.get_param_store, "_params _constraints"),
    "optimizer": (
        lambda: pyro.optim.Adam({}),
        "optim_objs _state_waiting_to_be_consumed _get_optim_args",
    ),
    "AutoGuide": (lambda: AutoNormal(print), "_model _pyro_name _prototype_frames _create_plates"),
    "strategy": (
        lambda: models.Model(ONE).variational_strategy,
        "_variational_distribution _expand_inputs _clear_cache",
    ),
    "mean-field": (
        lambda: gpytorch.variational.MeanFieldVariationalDistribution(2),
        "_variational_stddev",
    ),
    "likelihoods": (lambda: gpytorch.likelihoods, "_OneDimensionalLikelihood"),
}


@pytest.mark.parametrize("owner", PRIVATE)
def test_private_names_exist(owner):
    make, names = PRIVATE[owner]
    assert not [name for name in names.split() if not hasattr(make(), name)]


@pytest.mark.parametrize("kind", [dist.Bernoulli, dist.Categorical])
@pytest.mark.parametrize("given", ["probs", "logits"])
def test_a_discrete_distribution_holds_only_the_argument_that_it_was_given(kind, given):
    own = kind(**{given: ONE / 2})
    assert vars(own).keys() & {"probs", "logits"} == {given} and own._param is vars(own)[given]


def test_validation_is_known_by_its_words():
    for invalid in (lambda: dist.Normal(0.0, -1.0), lambda: dist.Poisson(1.0).log_prob(-ONE)):
        with pytest.raises(ValueError) as raised:
            invalid()
        assert is_from_validation(raised.value)


def test_pyro_marks_its_own_sites():
    with poutine.trace() as tracer:
        pyro.deterministic("a", ONE)
        pyro.factor("b", ONE)
        pyro.sample("c", dist.Normal(ONE, 1.0), obs=ONE, obs_mask=ONE > 0)
    sites = tracer.trace.nodes
    assert sites["a"]["infer"]["_deterministic"] and sites["b"]["infer"]["is_auxiliary"]
    assert not sites["c_unobserved"]["is_observed"]


def test_a_param_statement_shows_its_first_value_and_its_leaf():
    with poutine.trace() as tracer:
        value = pyro.param("a", ONE, constraints.positive)
    assert tracer.trace.nodes["a"]["args"][1] is ONE
    assert value.unconstrained() is pyro.get_param_store()._params["a"]


def test_a_module_does_not_take_its_weights_from_the_store():
    """So a checkpoint hands them over itself."""
    pyro.param("net$$$weight", torch.full((1, 1), 7.0))
    assert pyro.module("net", torch.nn.Linear(1, 1, bias=False)).weight.abs() <= 1


def test_a_saved_state_reaches_only_an_optimizer_that_is_yet_to_be_made():
    (leaf := pyro.param("a", torch.zeros(1))).grad = torch.ones(1)
    (optim := pyro.optim.ClippedAdam({}))([leaf])
    optim.set_state(optim.get_state())
    optim([leaf])
    assert "a" in optim._state_waiting_to_be_consumed
