"""Kernels estimated from data, with Σ the data's covariance and Γ = Σ/2."""

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests.oracles import decompose, needs_data, table

KEY = jax.random.key(0)
pytestmark = [needs_data, pytest.mark.exhaustive, pytest.mark.optimised]


def check(name, mean, cov, k, sets):
    kernel = cd.Kernel(
        cd.quality.Gaussian.from_cov(mean, cov / 2), cd.similarity.Gaussian.from_cov(cov)
    )
    spectrum = decompose(name, kernel, None if name == "spectral" else 256)
    points = np.asarray(cd.KDPP(spectrum, k).sample(KEY, (sets,)))
    assert points.shape == (sets, k, len(mean)) and np.isfinite(points).all()
    # q² has covariance Σ/4, and repulsion can only widen it.
    white = np.linalg.solve(np.linalg.cholesky(cov / 4), (points.reshape(-1, len(mean)) - mean).T)
    assert np.abs(white.mean(1)).max() < 0.3
    assert white.var(1).min() > 0.9 and white.var(1).max() < 3
    return white.var()


@pytest.mark.parametrize(
    "name, dtype",
    [("spectral", "float32"), ("nystrom", "float32"), ("rff", "float32"), ("nystrom", "float64")],
    indirect=["dtype"],
)
def test_iris(name, dtype):
    data = table("iris", range(4))
    assert check(name, data.mean(0), np.cov(data.T), 20, 1000) > 1.4


@pytest.mark.parametrize("name", ["rff", "spectral"])
def test_dance(name):
    rows = table("dance_moments")
    varies = np.diag(rows[1:]) > 1e-12
    assert varies.sum() == 56
    check(name, rows[0, varies], rows[1:][np.ix_(varies, varies)], 50, 100)
