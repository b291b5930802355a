"""Operations that no table lists, in spellings that the tables do not use."""

import subprocess
import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.nn import functional

from tests.helpers import assert_close, fit, make, normal_vector, observe, pyro_loss


def test_a_sample_of_torchs_own_table_gives_pyros_loss():
    command = [sys.executable, "-m", "tests.torch_operations", "3", "20", "1"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


AXES = [np.int64(0), np.int32(0), torch.tensor(0), (np.int64(0),), [torch.tensor(0)]]


@pytest.mark.parametrize("axis", AXES, ids=repr)
@pytest.mark.parametrize("by_keyword", [False, True])
def test_an_axis_of_any_integer_type(axis, by_keyword):
    y = torch.tensor([3.0, -3.0])

    def model():
        z = pyro.sample("z", dist.Normal(torch.zeros(2, 2), 1.0).to_event(2))
        observe(dist.Normal(torch.sum(input=z, dim=axis) if by_keyword else z.sum(axis), 1.0), y)

    _, guide, report = fit(model)
    assert_close(guide.median()["z"], (y / 3).expand(2, 2))
    assert report["y"].kind == "conjugate"


PICKS = {
    "array": lambda table, z: table[np.arange(5), z],
    "range": lambda table, z: table[range(5), z],
    "list": lambda table, z: table[[0, 1, 2, 3, 4], z],
    "keywords": lambda table, z: table.gather(dim=1, index=z[:, None])[:, 0],
    "all keywords": lambda table, z: torch.gather(index=z[:, None], input=table, dim=1)[:, 0],
    "along": lambda table, z: table.take_along_dim(indices=z[:, None], dim=np.int64(1))[:, 0],
}


@pytest.mark.parametrize("pick", PICKS)
def test_a_discrete_index_in_any_spelling(pick):
    table, y = torch.randn(5, 3), torch.randn(5)

    def model():
        with pyro.plate("rows", 5):
            z = pyro.sample("z", dist.Categorical(torch.ones(3)))
            pyro.sample("y", dist.Normal(PICKS[pick](table, z), 1.0), obs=y)

    result, _, report = fit(model)
    evidence = dist.Normal(table, 1.0).log_prob(y[:, None]).exp().mean(-1).log().sum()
    assert_close(result.loss, -evidence)
    assert report["y"].kind == "conjugate"


JUMPS = {
    "fix": torch.fix,
    "in place": lambda w: (w * 1).fix_(),
    "bucketize": lambda w: torch.bucketize(w, torch.arange(-9.0, 10.0)) - 10.0,
    "division": lambda w: torch.divide(w, 1, rounding_mode="trunc"),
}


@pytest.mark.filterwarnings("ignore:CVI did not converge", "ignore:torch.searchsorted")
@pytest.mark.parametrize("jump", JUMPS)
def test_a_jump_that_gradients_cannot_see(jump):
    def model():
        observe(
            dist.Normal(JUMPS[jump](normal_vector("w", 2, 3.0)).sum(), 3.0), torch.full((20,), 3.0)
        )

    cvi, guide = make(model, max_steps=25)
    cvi.fit()
    assert 2.5 < guide.median()["w"].sum() < 4.5


@pytest.mark.parametrize("length", [1, 2**15], ids=["small", "large"])
@pytest.mark.parametrize("way", ["numpy", "data", "index"])
def test_a_buffer_is_read_as_it_was_at_each_use(way, length):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        array, tensor, index = np.zeros(length), torch.zeros(length), np.zeros(length, dtype=int)
        for day in range(3):
            array[:] = tensor.data[:] = index[:] = day
            shifted = (mean + torch.arange(3.0))[index] if way == "index" else None
            if shifted is None:
                shifted = mean + (torch.from_numpy(array) if way == "numpy" else tensor)
            observe(dist.Normal(shifted, 1.0), torch.full((length,), 3.0), f"y{day}")

    assert_close(fit(model)[1].median()["mean"], 2.0, atol=1e-3)


def test_the_log_determinant_of_a_matrix_that_is_not_symmetric():
    matrix = torch.eye(4) + torch.rand(4, 4).triu(1) + torch.rand(4, 4).tril(-1) / 3

    def loss(log_det):
        def model():
            s = pyro.sample("s", dist.Gamma(6.0, 1.0))
            pyro.factor("y", log_det(matrix / s))

        return fit(model)[0].loss

    # E[s⁻⁴] under Gamma(6, 1) is Γ(2) / Γ(6).
    assert_close(loss(torch.logdet), np.log(120) - matrix.logdet(), atol=1e-6)


@pytest.mark.parametrize("is_module", [True, False])
def test_a_batch_norm_after_a_small_layer(is_module):
    x, y = torch.randn(20, 2), torch.randn(20)
    norm = torch.nn.BatchNorm1d(2).requires_grad_(False)

    def model():
        hidden = x @ pyro.sample("w", dist.Normal(torch.eye(2), 1.0).to_event(2))
        hidden = (
            norm(hidden) if is_module else functional.batch_norm(hidden, None, None, training=True)
        )
        observe(dist.Normal(hidden.tanh().mean(-1), 1.0), y)

    cvi, guide = make(model)
    cvi.step()
    expected, error = pyro_loss(model, guide)
    assert_close(cvi.evaluate_loss(), expected, atol=5 * error + 0.1)


def test_a_strided_view_is_read_from_the_memory_that_the_model_has():
    def model():
        w = pyro.sample("w", dist.Normal(torch.zeros(2, 2), 1.0).to_event(2))
        observe(dist.Normal(w.t().as_strided((2,), (1,)), 1.0), torch.tensor([2.0, 4.0]))

    assert_close(fit(model)[1].median()["w"], [[1.0, 2.0], [0.0, 0.0]], atol=0.01)
