import os
from pathlib import Path

import pyro
import pytest
import torch


@pytest.fixture(autouse=True)
def fresh_state():
    """Every test starts seeded, with an empty param store, in float64."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def float32(fresh_state):
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request, fresh_state):
    torch.set_default_dtype(request.param)
    return request.param


@pytest.fixture
def data_dir():
    if not os.environ.get("PYRO_CVI_DATA"):
        pytest.skip("needs the public data sets: set PYRO_CVI_DATA to their folder")
    return Path(os.environ["PYRO_CVI_DATA"])


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
