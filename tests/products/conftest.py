import pytest

from pyro_cvi.compiler.planning import products


@pytest.fixture(autouse=True)
def small_products(monkeypatch):
    """Matrices of any size count as large products, so that the tests are quick."""
    for name in ("_MANY_ENTRIES", "_LEAST_ENTRIES", "_MOST_LAID_OUT", "MAX_SAMPLED_DENSE"):
        monkeypatch.setattr(products, name, 0)
