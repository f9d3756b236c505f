import numpy as np
import pytest

from estimators.models.multinomial import by_pairs, by_products


@pytest.mark.parametrize("form", [by_pairs, by_products])
@pytest.mark.parametrize(("rows", "classes", "width"), [(40, 3, 1), (2100, 5, 4), (1, 3, 6), (0, 4, 2)])
def test_the_information_is_the_sum_of_each_rows_kronecker_product(form, rows, classes, width):
    rng = np.random.default_rng(0)
    shares, columns = rng.dirichlet(np.ones(classes), rows)[:, 1:], rng.normal(size=(rows, width))
    weights = rng.uniform(0, 3, (rows, 1))
    expected = np.zeros(((classes - 1) * width,) * 2)
    for p, x, w in zip(shares, columns, weights, strict=True):
        expected += w * np.kron(np.diag(p) - np.outer(p, p), np.outer(x, x))
    np.testing.assert_allclose(form(shares, columns, weights), expected, atol=1e-12)
