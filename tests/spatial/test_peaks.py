"""A trend's narrow peak counts in sizes, scores and fits."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd

P = cd.spatial
SQUARE = P.Window.box([0, 0], [1, 1])
POINTS = np.random.default_rng(0).uniform(size=(40, 2))


def one_cell(side, share):
    values = np.ones((side, side))
    values[side // 3, side // 7] += share * side**2
    return P.Raster(values, 0, 1)


def test_a_raster_is_integrated_exactly():
    assert P.Process(
        P.Gauss(300, 1e-4), SQUARE, one_cell(512, 0.1)
    ).expected_size() == pytest.approx(330, rel=1e-4)
    triangle, halves = P.Window([[0, 0], [1, 0], [0, 1]]), P.Raster([[1.0], [5.0]], 0, 1)
    assert P.Process(P.Gauss(80, 1e-3), triangle, halves).expected_size() == pytest.approx(
        80, rel=1e-4
    )


def test_a_bound_reveals_a_functions_peak():
    height = 0.1 / (2 * math.pi * 1e-6)

    def trend(x):
        return 1 + height * jnp.exp(-((x - 0.4321) ** 2).sum() / 2e-6)

    process = P.Process(P.Gauss(300, 1e-4), SQUARE, trend, trend_bound=height + 1)
    assert process.expected_size() == pytest.approx(330, abs=1)


@pytest.mark.exhaustive
def test_a_score_with_no_repulsion_is_poissons():
    process = P.Process(P.Gauss(40, 1e-5), SQUARE, one_cell(512, 0.1), resolution=128)
    assert process.log_prob(POINTS) == pytest.approx(40 * math.log(40) - 44, abs=0.01)


@pytest.mark.exhaustive
def test_a_fit_weighs_a_rasters_cells_by_their_areas():
    """Three cells hold 4 of 44 points, and Poisson's estimate has a closed form."""
    values = np.zeros((300, 300))
    values[100, :3] = 1
    points = np.vstack([POINTS, [[100.5 / 300, y / 300] for y in (0.3, 1.1, 1.9, 2.7)]])
    found = P.fit(
        points,
        SQUARE,
        covariates={"z": P.Raster(values, 0, 1)},
        fixed={"alpha": 1e-6},
        resolution=128,
    )
    assert found.parameters["z"] == pytest.approx(math.log(0.1 * (90_000 - 3) / 3), abs=0.02)
