"""CVI has all of SVI's interface, and ``replacing_svi`` puts it where a package builds its own."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, RenyiELBO, ReweightedWakeSleep, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.optim import Adam

from pyro_cvi import CVI, AutoNatural, CVIError, replacing_svi
from tests.helpers import assert_close

EVIDENCE = 1 + math.log(4 * math.pi) / 2  # the loss of the exact posterior


def model():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor(2.0))


class Halved(Trace_ELBO):
    def loss_and_grads(self, model, guide):
        loss = self.differentiable_loss(model, guide) / 2
        loss.backward()
        return loss.item()


class Renamed(Trace_ELBO):
    pass


def halved(model, guide):
    return Trace_ELBO().differentiable_loss(model, guide) / 2


OTHER_LOSSES = {
    "function": lambda: {"loss": halved},
    "subclass": lambda: {"loss": Halved()},
    "renyi": lambda: {"loss": RenyiELBO(num_particles=2)},
    "two losses": lambda: {"loss": ReweightedWakeSleep(num_particles=2)},
    "loss_and_grads": lambda: {"loss": halved, "loss_and_grads": Halved().loss_and_grads},
}


def losses_under(kind, **options):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    inference = kind(model, AutoNormal(model), Adam({"lr": 0.1}), **options)
    return [inference.step() for _ in range(5)] + [inference.evaluate_loss()], inference


@pytest.mark.parametrize("name", OTHER_LOSSES)
def test_under_another_loss_every_step_is_svis_with_one_warning(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        losses, cvi = losses_under(CVI, **OTHER_LOSSES[name]())
    assert ["is the ELBO" in str(warning.message) for warning in caught] == [True]
    assert losses == losses_under(SVI, **OTHER_LOSSES[name]())[0]
    assert "may not be the ELBO" in cvi.explain()["mean"].note


@pytest.mark.parametrize(
    "options",
    [
        lambda elbo: {"loss": Renamed()},
        lambda elbo: {"loss": elbo.differentiable_loss},
        lambda elbo: {"loss": elbo.loss, "loss_and_grads": elbo.loss_and_grads},
        lambda elbo: {"loss": elbo, "num_samples": 0, "num_steps": 0, "num_chains": 1},
    ],
)
def test_every_spelling_of_the_elbo_is_adopted(options):
    assert_close(losses_under(CVI, **options(Trace_ELBO()))[0][-1], EVIDENCE)


def test_autonatural_refuses_another_loss():
    with pytest.raises(CVIError, match="RenyiELBO"):
        CVI(model, AutoNatural(model), loss=RenyiELBO())


def test_the_losses_are_attributes_that_can_be_called_and_assigned():
    cvi = CVI(model, guide := AutoNormal(model), Adam({"lr": 0.1}), elbo := Trace_ELBO())
    assert isinstance(cvi, SVI) and (cvi.loss, cvi.loss_and_grads) == (
        elbo.loss,
        elbo.loss_and_grads,
    )
    cvi.step()
    assert_close(cvi.loss(model, guide), EVIDENCE)
    cvi.loss = lambda model, guide: 7.0
    assert cvi.evaluate_loss() == 7.0
    cvi.loss_and_grads = lambda model, guide: 8.0
    with pytest.warns(UserWarning, match="is the ELBO"):
        assert cvi.step() == 8.0


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_run_keeps_traces_of_the_posterior():
    with replacing_svi():
        svi = SVI(model, AutoNormal(model), Adam({}), Trace_ELBO(), num_samples=300, num_steps=2)
    marginal = svi.run().marginal("mean").empirical["mean"]
    assert_close([marginal.mean.item(), marginal.variance.item()], [1.0, 0.5], atol=0.15)


def test_replacing_svi_builds_cvi_within_its_block_alone():
    class Subclass(SVI):
        pass

    def build(kind=SVI):
        return kind(model, AutoNormal(model), optim=Adam({}), loss=Trace_ELBO())

    before = dict(vars(SVI))
    with pytest.raises(KeyError), replacing_svi(step_size=0.5) as built:
        first, other = build(), build(Subclass)
        with replacing_svi() as nested:
            second = build(pyro.infer.svi.SVI)
        raise KeyError
    assert (built, nested, type(first), type(other)) == ([first], [second], CVI, Subclass)
    assert type(build()) is SVI and dict(vars(SVI)) == before
    first.step()
    assert first.evaluate_loss() > EVIDENCE + 1e-3  # since it went only halfway


def test_replacing_svi_refuses_an_unknown_option_at_once():
    with pytest.raises(TypeError, match="stepsize"), replacing_svi(stepsize=0.5):
        pass
