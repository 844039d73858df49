"""A trend's narrow peak counts in sizes, scores and fits."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import contdpp_jax as cd
from tests.spatial.oracles import rule
from tests.tables import cases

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


def road(width, strength):
    """A raster of 512² ones with a strip of ``width`` cells, and 100 + 20 points to match."""
    values = np.ones((512, 512))
    values[:, 200 : 200 + width] = strength
    rng = np.random.default_rng(1)
    along = np.stack([rng.uniform(size=20), (200 + width * rng.uniform(size=20)) / 512], 1)
    return values, np.vstack([rng.uniform(size=(100, 2)), along])


def log_prob_by_a_road(model, points, width, strength):
    """The Gaussian family on a whole plane, in which the strip is a perturbation on Gauss nodes.

    The ground off the strip has φ = 0.01, so the window's edge matters little.
    """
    level, alpha = float(model.intensity), float(model.alpha)
    fill = level * math.pi * alpha**2
    powers = range(1, 12)

    def resolvent(a, b):
        squares = cdist(a, b, "sqeuclidean") / alpha**2
        return level * sum(fill ** (n - 1) / n * np.exp(-squares / n) for n in powers)

    x, w = rule([([0, 200 / 512], [1, (200 + width) / 512])], alpha / 2)
    root = np.sqrt(w * (strength - 1))
    strip = np.eye(len(x)) - root[:, None] * resolvent(x, x) * root
    across = root[:, None] * resolvent(x, points)
    matrix = resolvent(points, points) + across.T @ np.linalg.solve(strip, across)
    void = np.linalg.slogdet(strip)[1] - level * sum(fill ** (n - 1) / n**2 for n in powers)
    on_road = (points[:, 1] * 512 >= 200) & (points[:, 1] * 512 < 200 + width)
    return void + np.linalg.slogdet(matrix)[1] + on_road.sum() * math.log(strength)


@pytest.mark.parametrize(
    ("width", "strength", "fill"),
    cases([[1, 100, 0.95], [1, 100, 0.3], [6, 20, 0.95]], lambda w, s, f: w == 1 and f > 0.5),
)
def test_a_score_on_a_road(width, strength, fill):
    values, points = road(width, strength)
    model = P.Gauss(100, math.sqrt(fill / (100 * strength * math.pi)))
    process = P.Process(model, SQUARE, P.Raster(values, 0, 1))
    expected = log_prob_by_a_road(model, points, width, strength)
    assert process.log_prob(points) == pytest.approx(expected, abs=0.05)


@pytest.mark.exhaustive
def test_a_fit_on_a_road_needs_nodes_on_the_road_alone(monkeypatch):
    monkeypatch.setattr("contdpp_jax.spatial.fits.problem.Problem._prepare", None)
    values, points = road(1, 2)
    found = P.fit(points, SQUARE, covariates={"road": P.Raster(values - 1, 0, 1)})
    strength = math.exp(found.parameters["road"])
    assert found.converged and strength == pytest.approx(102, rel=0.15)
    model = P.Gauss(found.parameters["intensity"], found.parameters["alpha"])
    expected = log_prob_by_a_road(model, points, 1, strength)
    assert found.log_likelihood == pytest.approx(expected, abs=0.05)


@pytest.mark.exhaustive
def test_a_score_under_a_functions_peak_matches_one_grid(monkeypatch):
    def trend(x):
        return 1 + 14 * jnp.exp(-((x - 0.4) ** 2).sum() / 0.01)

    process = P.Process(P.Matern(40, 0.009, 1.5), SQUARE, trend)
    points = process.simulate(jax.random.key(0), 4)
    focused = np.asarray(process.log_prob(points))
    assert np.asarray(jax.jit(lambda: process.log_prob(points))()) == pytest.approx(
        focused, abs=0.01
    )
    monkeypatch.setattr("contdpp_jax.spatial.scores.focus._LARGEST", 0)
    whole = np.asarray(process.log_prob(points))
    assert (focused != whole).all() and focused == pytest.approx(whole, abs=0.08)
