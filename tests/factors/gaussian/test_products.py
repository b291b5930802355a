import pytest
import torch

from pyro_cvi.factors.gaussian.products import (
    lower_gram,
    lower_inverse,
    lower_times,
    product_norms,
    symmetric_product,
    times_lower,
)
from tests.helpers import assert_close


@pytest.mark.parametrize("order", [1, 7, 201, 431])
def test_products_by_halves_equal_plain_ones(order):
    rows, weights = torch.randn(2, order, 9), torch.randn(9)
    tril = torch.linalg.cholesky(rows @ rows.mT + torch.eye(order))
    assert_close(symmetric_product(rows * weights, rows), (rows * weights) @ rows.mT)
    assert_close(lower_inverse(tril), tril.inverse())
    assert_close(lower_gram(tril), tril.mT @ tril)
    assert_close(lower_times(tril, rows), tril @ rows)
    scaled, other = tril * torch.randn(order, 1), torch.randn(2, order, order).tril()
    assert_close(lower_gram(tril, scaled), tril.mT @ scaled)
    assert_close(times_lower(rows.mT, tril), rows.mT @ tril)
    assert_close(product_norms(tril[0], other[0]), (tril[0] @ other[0].mT).square().sum(-1))
