import pytest

from tests.random_models import faults_of


@pytest.mark.parametrize("seed", [*range(5), 710])  # 710 has five predictors and a wide q
def test_pyro_agrees_with_the_loss_and_cannot_improve_on_it(seed):
    assert list(faults_of(seed, svi_steps=40)) == []
