from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive

from pyro_cvi import CVI, AutoNatural
from pyro_cvi.factors.catalogue import FACTORS
from tests.guides.natural import applied_models, heavy_and_point_model, structured_model
from tests.helpers import assert_close, observe

# Written by version 0.1.0 and never to be regenerated: every later version must open it.
FIRST_FORMAT = Path(__file__).with_name("param_store_0.1.0.pt")
FAMILIES = dict.fromkeys(["point", "points", "point_pairs"], dist.Delta)


def model(y=None):
    """Has a block of every kind that can be stored."""
    x = torch.arange(12.0).reshape(2, 6).cos()
    wide = pyro.sample("layer.wide", dist.Normal(torch.zeros(6), 1.0).to_event(1))
    tau = pyro.sample("tau", dist.Gamma(2.0, 1.0))
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    pyro.sample("b", dist.Normal(a + 1, 1.0))
    pyro.sample("apart", dist.Normal(torch.ones(2), 2.0).to_event(1))
    pyro.sample("point", dist.Normal(3.0, 1.0))
    pyro.sample("points", dist.Normal(torch.ones(2), 1.0).to_event(1))
    for name in ("pairs", "point_pairs"):
        pairs = pyro.sample(name, dist.Normal(torch.ones(33, 2), 1.0).to_event(2))
        pyro.factor(f"{name}_tie", -pairs.sum(-1).square().sum())
    pyro.sample("variance", dist.InverseGamma(5.0, 2.0))
    pyro.sample("share", dist.Beta(2.0, 3.0))
    pyro.sample("shares", dist.Dirichlet(torch.arange(1.0, 4)))
    pyro.sample("matrix", dist.Wishart(torch.tensor(4.0), torch.eye(2) + 1))
    pyro.sample("flip", dist.Bernoulli(0.3))
    state = pyro.sample("state", dist.Categorical(torch.tensor([0.2, 0.8])))
    pyro.sample("next_state", dist.Categorical((1 + torch.eye(2))[state]))
    pyro.sample(
        "tied", dist.Normal(1.0, pyro.sample("tied_precision", dist.Gamma(4.0, 2.0)).rsqrt())
    )
    matrix = pyro.sample("tied_matrix", dist.Wishart(torch.tensor(6.0), torch.eye(2)))
    pyro.sample("tied_vector", dist.MultivariateNormal(torch.ones(2), precision_matrix=matrix))
    with pyro.plate("rows", 2):
        pyro.sample("y", dist.Normal(x @ wide, tau.rsqrt()), obs=y)


def fitted(y=(1.0, -2.0)):
    guide = AutoNatural(model, families=FAMILIES)
    return guide, CVI(model, guide).fit(torch.tensor(y)).loss


def assert_same(guide, other):
    assert list(guide.summary()) == list(other.summary())
    for name, site in guide.summary().items():
        assert_close(torch.stack(site), torch.stack(other.summary()[name]), atol=0)


@pytest.mark.filterwarnings(
    "ignore:Singular sample"
)  # torch's Wishart, as Predictive runs the prior
def test_save_and_load_into_a_new_guide_without_the_data(tmp_path):
    guide, loss = fitted()
    pyro.get_param_store().save(tmp_path / "store.pt")
    pyro.clear_param_store()
    pyro.get_param_store().load(tmp_path / "store.pt")
    loaded = AutoNatural(model, families=FAMILIES)
    assert Predictive(model, guide=loaded, num_samples=3)()["y"].shape == (3, 2)
    assert_same(loaded, guide)
    cvi = CVI(model, loaded)
    assert_close(cvi.evaluate_loss(torch.tensor([1.0, -2.0])), loss)
    assert cvi.fit(torch.tensor([1.0, -2.0])).steps <= 2


def test_load_into_a_guide_that_has_moved_on(tmp_path):
    guide, _ = fitted()
    mean = guide.marginal("tau").mean
    pyro.get_param_store().save(tmp_path / "store.pt")
    CVI(model, guide).fit(torch.tensor([30.0, 50.0]))
    assert guide.marginal("tau").mean < mean / 2
    pyro.get_param_store().load(tmp_path / "store.pt")
    assert_close(guide.marginal("tau").mean, mean, atol=0)


def test_the_first_format_opens():
    pyro.get_param_store().load(FIRST_FORMAT)
    guide = AutoNatural(model, families=FAMILIES)
    loss = CVI(model, guide).evaluate_loss(torch.tensor([1.0, -2.0]))
    pyro.clear_param_store()
    expected, expected_loss = fitted()
    assert_close(loss, expected_loss, atol=1e-5)
    for name, site in expected.summary().items():
        assert_close(torch.stack(guide.summary()[name]), torch.stack(site), atol=1e-2)


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_structured_models_of_every_version_open(version):
    """The figures are those that version 0.1.0 printed for the guide that it saved."""
    pyro.get_param_store().load(FIRST_FORMAT.with_name(f"structured_{version}.pt"))
    guide = AutoNatural(structured_model.model, families=structured_model.FAMILIES)
    guide()
    sites = guide.summary().values()
    assert_close(sum(site.mean.sum() for site in sites), 31.4188, atol=1e-3)
    assert_close(sum(site.sd.sum() for site in sites), 182.0428, atol=1e-3)
    cvi = CVI(structured_model.model, guide)
    # The first version held no hidden states for the HMM, so Pyro's draws give its loss.
    assert_close(cvi.evaluate_loss(), 185.22036, atol=0.15 if version == "0.1.0" else 1e-4)
    assert_close(cvi.fit().loss, 185.22036, atol=1e-4)


def test_sparse_iterative_and_low_rank_factors_open():
    """The figures are those that version 0.3.0 printed for the guide that it saved."""
    pyro.get_param_store().load(FIRST_FORMAT.with_name("large_blocks_0.3.0.pt"))
    guide = AutoNatural(applied_models.large_blocks)
    guide()
    sites = guide.summary().values()
    assert_close([site.mean.sum() for site in sites], [12.06897, 12.06897, 0.30668], atol=1e-4)
    assert_close([site.sd.sum() for site in sites], [38.57013, 26.23039, 34.84658], atol=1e-4)


def assert_at_the_modes(guide):
    assert_close(guide.median()["share"], 0.25, atol=1e-3)
    assert_close(guide.median()["shares"], torch.arange(1, 4) / 6, atol=1e-3)
    assert_close(guide.median()["matrix"], 2 * (torch.eye(2) + 1), atol=1e-2)


@pytest.mark.parametrize(
    "covariance, upper", [("auto", [8.3300, 0.8984]), ("diagonal", [6.4708, -0.1452])]
)
def test_student_and_point_factors_open(covariance, upper):
    """The quantiles are those that version 0.3.0 printed for the guide that it saved."""
    pyro.get_param_store().load(FIRST_FORMAT.with_name(f"heavy_{covariance}_0.3.0.pt"))
    guide = AutoNatural(heavy_and_point_model.model, families=heavy_and_point_model.FAMILIES)
    guide()
    assert_close(guide.quantiles([0.9])["tied"], [upper], atol=1e-4)
    assert_at_the_modes(guide)


def test_a_store_opens_and_fits_on_though_its_sites_now_get_other_factors():
    pyro.get_param_store().load(FIRST_FORMAT.with_name("regrouped_0.2.0.pt"))
    own = heavy_and_point_model.regrouped
    guide = AutoNatural(own, families=heavy_and_point_model.POINTS)
    guide()
    assert_at_the_modes(guide)
    saved = guide.median()["frequencies"]
    assert_close(saved, [0.1785, 0.3342, 0.4873], atol=1e-4)  # as that version printed
    assert CVI(own, guide).fit().converged
    assert_close(guide.median()["frequencies"], saved, atol=0.01)
    assert_at_the_modes(guide)


def test_every_factor_is_in_some_saved_store():
    for path in FIRST_FORMAT.parent.glob("*.pt"):
        pyro.get_param_store().load(path)
    assert {name.split(".")[1].split("{")[0] for name in pyro.get_param_store()} >= FACTORS.keys()


def test_state_dict(tmp_path):
    guide, _ = fitted()
    torch.save(guide.state_dict(), tmp_path / "guide.pt")
    pyro.clear_param_store()
    loaded = AutoNatural(model, families=FAMILIES)
    loaded.load_state_dict(torch.load(tmp_path / "guide.pt", weights_only=True))
    loaded()
    assert_same(loaded, guide)


def test_a_second_guide_starts_from_the_store_but_leaves_the_first_alone():
    guide, _ = fitted()
    mean = guide.marginal("tau").mean
    second = AutoNatural(model, families=FAMILIES)
    second()
    assert_same(second, guide)
    CVI(model, second).fit(torch.tensor([30.0, 50.0]))
    assert_close(guide.marginal("tau").mean, mean, atol=0)


def test_models_with_the_same_site_names_share_nothing():
    def centred_on(value):
        return lambda: observe(dist.Normal(pyro.sample("m", dist.Normal(0.0, 1.0)), 1.0), value)

    first, second = centred_on(torch.tensor([2.0])), centred_on(torch.tensor([-6.0]))
    first_guide, second_guide = AutoNatural(first), AutoNatural(second)
    CVI(first, first_guide).fit()
    second_guide()
    assert_close(second_guide.median()["m"], 0.0)
    CVI(second, second_guide).fit()
    assert_close([first_guide.median()["m"], second_guide.median()["m"]], [1.0, -3.0])


@pytest.mark.parametrize("local", [False, True])
def test_module_local_params(local):
    with pyro.settings.context(module_local_params=local):
        guide, _ = fitted()
        assert guide()["tau"] > 0
        assert len(pyro.get_param_store()) == (0 if local else len(list(guide.parameters())))
