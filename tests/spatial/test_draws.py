import jax
import numpy as np
import pytest
import shapely

import contdpp_jax as cd
from tests import oracles
from tests.spatial.oracles import HOLED, HOLED_BOXES, SHAPES, SQUARE, Truth, rule
from tests.tables import cases

KEY, COUNT = jax.random.key(0), 3000
Process, Window = cd.spatial.Process, cd.spatial.Window


def one(x):
    return np.ones(np.shape(x)[:-1])


def ripple(x):
    return 1 + np.cos(5 * np.asarray(x, float).sum(-1))


def assert_moments(draws, truth, boxes, step, trend=None):
    for f in (one, ripple):
        oracles.assert_repulsive_law(*draws, *truth.moments(boxes, step, f, trend), f)


def pair_errors(draws, truth, window):
    """Of the pair correlation in each shell, in standard errors."""
    edges = np.linspace(0, 0.3, 7)
    estimate = cd.diagnostics.pair_correlation(draws, window, edges)
    r, w = (a.reshape(6, 8) for a in rule([([0], [0.3])], 0.3 / 47.9, 8))
    exact = 1 - (w * r * truth.correlation(r) ** 2).sum(1) / (w * r).sum(1)
    return np.abs((np.asarray(estimate.value) - exact) / np.asarray(estimate.standard_error))


# ``test_likelihood`` has every family in both precisions.
@pytest.mark.optimised
@pytest.mark.parametrize(
    "family, dtype",
    cases(
        [*((family, "float32") for family in SHAPES), ("Gauss", "float64"), ("Cauchy", "float64")],
        lambda *row: row == ("Gauss", "float32"),
    ),
    indirect=["dtype"],
)
def test_the_law_on_a_window_with_a_hole(family, dtype):
    truth = Truth(family, 20.0, 1.0)
    draws = Process(truth.model(), HOLED).sample(KEY, COUNT)
    assert HOLED.contains(draws.points)[draws.mask].all()
    assert_moments(draws, truth, HOLED_BOXES, 0.022)
    assert pair_errors(draws, truth, HOLED).max() < oracles.LIMIT
    assert pair_errors(draws, Truth(family, 20.0, 0.8), HOLED).max() > oracles.LIMIT


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("kind", ["jax", "numpy"])
def test_a_trend_thins(kind):
    def trend(x):
        x = np.asarray(x) if kind == "numpy" else x
        return 0.4 + 1.6 * x[0] * (1 - x[1] / 2)

    truth = Truth("Gauss", 12.0, 0.5)
    process = Process(truth.model(), HOLED, trend)
    assert_moments(process.sample(KEY, 2 * COUNT), truth, HOLED_BOXES, 0.03, trend)
    mean = truth.moments(HOLED_BOXES, 0.1, one, trend)[0]
    assert process.expected_size() == oracles.approx(mean, rel=3e-4)
    np.testing.assert_allclose(process.intensity([[1, 0], [0.5, 0.5], [2, 0]]), [24, 0, 0], 1e-6)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("dim", [1, 3])
def test_boxes_in_other_dimensions(dim):
    truth = Truth("Matern", 12.0, 1.0, dim, 1.5)
    draws = Process(truth.model(), Window.box(0, np.ones(dim))).sample(KEY, 2 * COUNT)
    assert_moments(draws, truth, [(np.zeros(dim), np.ones(dim))], {1: 0.004, 3: 0.065}[dim])


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("nu, fill", [(0.05, 1.0), (0.5, 1e-12)])
def test_no_far_frequency_is_cut_off(nu, fill):
    """At ν = 0.05 a third of the points come from waves that turn over a million times."""
    truth = Truth("Matern", 20.0, fill, shape=nu)
    counts = np.asarray(Process(truth.model(), HOLED).sample(KEY, COUNT).mask).sum(1)
    assert abs(counts.mean() - 20 * HOLED.area) < oracles.LIMIT * counts.std() / COUNT**0.5


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_far_apart_and_slanting_parts_cost_no_more_than_their_area():
    boxes = [([0, 0], [3, 0.2]), ([900, 500], [901, 500.4])]
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    parts = shapely.MultiPolygon([shapely.box(*low, *high) for low, high in boxes])
    truth, window = Truth("Gauss", 15.0, 1.0), Window(shapely.transform(parts, lambda x: x @ turn))
    patterns = Process(truth.model(), window).simulate(KEY, COUNT)
    assert all(window.contains(x).all() for x in patterns[:100])
    for box, side in zip(boxes, (-1, 1), strict=True):
        counts = [np.sum(side * (np.linalg.norm(x, axis=1) - 100) > 0) for x in patterns]
        oracles.assert_law(counts, *truth.moments([box], 0.03, one))


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_draws_under_jit_and_vmap():
    truth = Truth("Gauss", 20.0, 1.0)
    process = Process(truth.model(), HOLED)
    eager, traced = process.sample(KEY, 3), jax.jit(lambda p, key: p.sample(key, 3))(process, KEY)
    np.testing.assert_allclose(eager.points, traced.points, atol=1e-6)

    def draw(key, alpha):
        return Process(cd.spatial.Gauss(20.0, alpha), HOLED).sample(key, COUNT)

    alphas = np.float32([1, 1.1]) * np.float32(truth.alpha)
    points, mask = jax.jit(jax.vmap(draw))(jax.random.split(KEY), alphas)
    assert_moments((points[0], mask[0]), truth, HOLED_BOXES, 0.03)
    assert np.isnan(points[1]).all()


def test_map_coordinates_give_the_same_draws():
    origin = np.array([500000.0, 5200000.0])
    near = Process(cd.spatial.Gauss(20.0, 0.1), SQUARE).simulate(KEY, 2)
    far = Process(cd.spatial.Gauss(20e-4, 10.0), Window.box(origin, origin + 100))
    for x, y in zip(near, far.simulate(KEY, 2), strict=True):
        np.testing.assert_allclose((y - origin) / 100, x, atol=1e-6)
    points, mask = far.sample(KEY, 2)
    np.testing.assert_allclose((points[0][mask[0]] - origin) / 100, near[0], atol=1e-6)
    with pytest.raises(ValueError, match="would round"):
        jax.jit(far.sample)(KEY)


def test_refusals():
    model = cd.spatial.Gauss(20.0, 0.1)
    with pytest.raises(ValueError, match="more points than max_points"):
        Process(model, SQUARE, max_points=4).sample(KEY)
    with pytest.raises(ValueError, match="no unbiased gradient"):
        jax.grad(lambda m: Process(m, SQUARE).sample(KEY).points.sum())(model)
    with pytest.raises(ValueError, match="Pass max_points"):
        jax.jit(lambda m: Process(m, SQUARE).sample(KEY))(model)
    with pytest.raises(ValueError, match="limit is 2,097,152"):
        Process(cd.spatial.Gauss(1e7, 1e-4), SQUARE).sample(KEY)
