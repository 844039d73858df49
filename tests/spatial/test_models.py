import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests.oracles import approx
from tests.spatial.oracles import SQUARE, Truth
from tests.tables import cases

ROWS = [
    (family, shape, dim)
    for family, shapes in {
        "Gauss": [None],
        "Matern": [0.1, 1.5, 3.3],
        "Cauchy": [0.1, 4.0],
        "Bessel": [0.0, 0.7, 9.0, 21.0, 100.0],
        "PowerExp": [0.8, 2.0, 20.0],
    }.items()
    for shape in shapes
    for dim in (1, 2, 3)
]


@pytest.mark.parametrize("family, shape, dim", cases(ROWS, lambda f, s, d: d == 2))
def test_pair_correlation_and_limit(family, shape, dim, dtype):
    truth = Truth(family, 50.0, 1.0, dim, shape)
    r = np.geomspace(1e-3, 12, 200) * 50 ** (-1 / dim)
    g = truth.model().pair_correlation(r, dim)
    np.testing.assert_allclose(g, 1 - truth.correlation(r) ** 2, atol=3e-5)
    assert truth.model().max_alpha(dim) == approx(truth.alpha, rel=1e-5)
    assert truth.model().pair_correlation(0.0, dim) == 0


@pytest.mark.parametrize("family", ["Matern", "Cauchy", "Bessel", "PowerExp"])
def test_parameters_are_leaves_with_the_right_derivatives(family, float64):
    make, r = getattr(cd.spatial, family), np.array([0.0, 0.02, 0.07, 0.9])
    total = jax.jit(lambda model: model.pair_correlation(r).sum())
    slopes, name = jax.grad(total)(make(50, 0.04, 2.2)), "sigma" if family == "Bessel" else "nu"
    for slope, (a, s) in ((slopes.alpha, (1e-6, 0)), (getattr(slopes, name), (0, 1e-4))):
        change = total(make(50, 0.04 + a, 2.2 + s)) - total(make(50, 0.04 - a, 2.2 - s))
        assert slope == approx(change / (2 * (a + s)), rel=1e-4)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: cd.spatial.Gauss(-1, 0.1), "intensity must be positive"),
        (lambda: cd.spatial.Matern(1, 0.1, 0), "nu must be positive"),
        (lambda: cd.spatial.Bessel(1, 0.1, -1), "sigma must not be negative"),
        (lambda: cd.spatial.PowerExp(1, 0.1, 30), "from 0.1 to 20"),
        (lambda: cd.spatial.Process(cd.spatial.Gauss(100, 0.06), SQUARE), "alpha is 0.056419"),
        (
            lambda: cd.spatial.Process(cd.spatial.Gauss(100, 0.05), SQUARE, lambda x: 4 * x[0]),
            "alpha is 0.028209",
        ),
        (
            lambda: cd.spatial.Process(cd.spatial.Gauss(9, 0.05), SQUARE, lambda x: x[0] - 0.1),
            "trend must be finite, not negative",
        ),
        (lambda: cd.spatial.Process(cd.spatial.Gauss(9, 0.05), SQUARE, lambda x: x), "one number"),
        (lambda: cd.spatial.Process("gauss", SQUARE), "model must be"),
        (lambda: cd.spatial.Process(cd.spatial.Gauss(9, 0.05), [0, 1]), "window must be"),
    ],
)
def test_bad_models(build, message):
    with pytest.raises(ValueError, match=message):
        build()
