"""What users saved with a release opens whole. These files are never regenerated."""

import math
import subprocess
import sys
from pathlib import Path

import pyro
import pytest
import torch

from pyro_cvi import CVI, AutoNatural
from tests.helpers import assert_close
from tests.released import programs

HERE = Path(__file__).parent


def load(name):
    return torch.load(HERE / f"{name}.pt", weights_only=False)


def assert_has_median(guide, saved):
    median = guide.median()
    assert median.keys() == saved["median"].keys()
    for site, value in saved["median"].items():
        assert_close(median[site], value)


@pytest.mark.parametrize("name", programs.GUIDES)
def test_a_pickled_guide_draws_and_goes_on_learning(name):
    saved, model = load(name), programs.GUIDES[name][0]
    assert_has_median(guide := saved["guide"], saved)
    assert math.isfinite(pyro.infer.Trace_ELBO().loss(model, guide))
    assert str(guide.summary()) == str(saved["summary"])
    cvi = CVI(model, guide)
    assert str(cvi.explain()) == str(saved["report"])
    before = cvi.evaluate_loss()
    assert name == "local_latents" or cvi.fit().loss <= before + 1e-9


@pytest.mark.parametrize("name", programs.GUIDES)
def test_pickled_marginals_are_the_guides(name):
    saved = load(name)
    for site, marginal in saved["marginals"].items():
        value = saved["median"][site]
        assert_close(marginal.log_prob(value), saved["guide"].marginal(site).log_prob(value))


@pytest.mark.parametrize("kind", ["checkpoint", "store"])
@pytest.mark.parametrize("name", programs.GUIDES)
def test_a_checkpoint_and_a_param_store(name, kind):
    saved, (model, options) = load(name), programs.GUIDES[name]
    if kind == "store":
        pyro.get_param_store().set_state(saved["store"])
    cvi = CVI(model, guide := AutoNatural(model, **options))
    if kind == "checkpoint":
        cvi.load_state_dict(saved["checkpoint"])
    guide()
    assert_has_median(guide, saved)


def test_pickled_results():
    saved = load("results")
    assert saved["result"].converged and saved["diagnosis"].verdict in str(saved["diagnosis"])


def test_a_gp_goes_on_as_the_release_did():
    saved, (mll, cvi) = load("gp"), programs.sparse_gp()
    mll.load_state_dict(saved["mll"])
    cvi.load_state_dict(saved["cvi"])
    assert_close(programs.gp_steps(cvi, [1, 2, 0]), saved["later_losses"], atol=1e-7)
    assert_close(saved["full"](programs.X).mean, saved["full_mean"])


RELEASED_IMPORTS = """
import sys, torch
assert torch.load(sys.argv[1], weights_only=False)["guide"].median()
from pyro_cvi.diagnostics.importance import Diagnosis
from pyro_cvi.engine import FitResult
from pyro_cvi.errors import ConvergenceWarning, UnsupportedError
from pyro_cvi.families.catalogue import family
from pyro_cvi.families.gamma import Gamma
from pyro_cvi.report import SiteReport
from pyro_cvi.tracing.supports import POSITIVE
import pyro_cvi.families.gamma
assert pyro_cvi.families.gamma.Gamma is Gamma and pyro_cvi.engine.FitResult is FitResult
"""


def test_a_new_process_finds_the_released_paths():
    subprocess.run([sys.executable, "-c", RELEASED_IMPORTS, HERE / "regression.pt"], check=True)
