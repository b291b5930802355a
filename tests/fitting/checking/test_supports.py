"""Where a latent moves a support or an argument's range, q stays inside or the fit is refused."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoDelta, AutoNormal

from pyro_cvi import CVI, AutoNatural
from pyro_cvi.errors import CVIError, UnsupportedError
from tests.guides.custom.helpers import positive, stepped, swapped
from tests.helpers import assert_close, fit, make, observe

Y = torch.linspace(2.03, 4.0, 50, dtype=torch.float64)

# In each, the likelihood rises all the way to the bound, and goes on rising beyond it.
PRESSING = {
    "Pareto": lambda b: (dist.Pareto(b, 3.0), Y),
    "Uniform": lambda b: (dist.Uniform(b, 10.0), Y),
    "shifted": lambda b: (
        dist.TransformedDistribution(dist.Exponential(1.0), dist.transforms.AffineTransform(b, 1)),
        Y,
    ),
    "probability": lambda b: (dist.Bernoulli(b / 2.03), torch.ones(50)),
}


def pressing(name):
    return lambda: observe(*PRESSING[name](pyro.sample("b", dist.Gamma(2.0, 1.0))))


@pytest.mark.filterwarnings("ignore:The support of site", "ignore:CVI did not converge")
@pytest.mark.parametrize("validates", [True, False])
@pytest.mark.parametrize("kind", [AutoNatural, AutoNormal, AutoDelta])
@pytest.mark.parametrize("name", PRESSING)
def test_no_fit_ends_outside(name, kind, validates):
    guide = kind(model := pressing(name), init_loc_fn=lambda site: torch.tensor(1.0))
    with pyro.validation_enabled(validates):
        try:
            CVI(model, guide, max_steps=60).fit()
        except CVIError as error:
            assert "'y'" in str(error)
    assert guide.median()["b"] <= 2.0301


def test_the_refusal_names_the_site_the_latent_and_the_remedy():
    with pytest.raises(UnsupportedError, match="site 'y'.*depends on 'b'.*a prior on the valid"):
        make(pressing("Pareto"))[0].fit()


def test_a_default_device_hides_no_bound():
    with torch.device("cpu"), pytest.raises(UnsupportedError, match="site 'y'"):
        make(pressing("Pareto"))[0].fit()


def test_steps_stay_inside_too():
    cvi, guide = make(pressing("Pareto"))
    with pytest.raises(UnsupportedError, match="'y'"):
        stepped(cvi, 70)
    assert guide.median()["b"] <= Y.min()


def test_the_remedy_works():
    def model():
        observe(dist.Pareto(pyro.sample("b", dist.Uniform(0.0, Y.min())), 3.0), Y)

    # The posterior is proportional to b¹⁵⁰ below the least observation.
    assert_close(fit(model)[1].median()["b"], 2.03 * 0.5 ** (1 / 151), atol=0.005)


def reaction_times():
    y = 0.3 + dist.LogNormal(-1.0, 0.2).sample((200,))

    def model():
        delay = pyro.sample("delay", dist.Gamma(9.0, 30.0))
        observe(dist.LogNormal(-1.0, 0.2), y - delay)

    return model


def test_an_optimum_inside_is_found_though_the_usual_start_is_outside():
    assert_close(fit(reaction_times())[1].median()["delay"], 0.3, atol=0.02)


def test_a_guide_of_the_users_is_run_at_its_own_centre():
    def guide():
        pyro.sample("delay", dist.Gamma(positive("shape", 400.0), positive("rate", 2000.0)))

    stepped(swapped(reaction_times(), guide), 20)
    assert_close(pyro.param("shape").item() / pyro.param("rate").item(), 0.3, atol=0.02)


def test_a_bound_far_from_q_changes_nothing():
    y = dist.Poisson(20.0).sample((100,))

    def model():
        observe(dist.Poisson(pyro.sample("rate", dist.Normal(10.0, 10.0))), y)

    assert_close(fit(model)[1].median()["rate"], y.mean(), atol=0.05)


def test_a_start_that_the_user_chose_is_not_replaced():
    cvi, _ = make(reaction_times(), init_loc_fn=lambda site: torch.tensor(5.0))
    with pytest.raises(CVIError, match="depends on 'delay'.*init_loc_fn"):
        cvi.step()


def test_an_invalid_argument_is_not_blamed_on_sound_data():
    def model(y):
        s = pyro.sample("s", dist.HalfNormal(1.0))
        pyro.sample("y", dist.Normal(0.0, -1 - s).expand([50]).to_event(1), obs=y)

    with pytest.raises(ValueError, match="'y'") as raised:
        make(model)[0].step(Y)
    assert "NaN" not in str(raised.value)
