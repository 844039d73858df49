"""Large patterns: scores from overlapping blocks, and summaries from a tree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import contdpp_jax as cd
from contdpp_jax.spatial.scores import methods, scoring
from contdpp_jax.windows import neighbours
from contdpp_jax.windows.window import as_site
from tests import oracles
from tests.spatial.oracles import HOLED, HOLED_BOXES, SQUARE, Truth
from tests.tables import cases

KEY, P = jax.random.key(0), cd.spatial
LOCAL = {"Gauss": None, "Matern": 0.5, "Cauchy": 0.75, "Bessel": 2.0, "PowerExp": 5.0}


def unit_box(dim):
    return P.Window.box(0, np.ones(dim)), [(np.zeros(dim), np.ones(dim))]


def lattice(side, dim=2):
    cells = np.argwhere(np.ones([side] * dim))
    return (cells + np.random.default_rng(0).uniform(0.1, 0.9, cells.shape)) / side


def slope(x):
    return 0.4 + 0.6 * x[0] * (1 - x[1:].sum(0) / 4)


@pytest.fixture
def on_one_grid(monkeypatch):
    """Call it to make the small patterns' method take the large ones too."""

    def switch():
        for module in (methods, scoring):
            monkeypatch.setattr(module, "MOST_ON_ONE_GRID", 2048)

    return switch


ROWS = [
    *((family, "holed", False, "float32") for family in LOCAL),
    ("Gauss", "holed", False, "float64"),
    ("Gauss", "holed", True, "float32"),
    ("Matern", 2, False, "float32"),
    ("Gauss", 1, False, "float32"),
    ("Bessel", 1, False, "float32"),
    ("Gauss", 1, True, "float32"),
    ("Gauss", 3, False, "float32"),
    ("Gauss", 3, True, "float32"),
]


@pytest.mark.optimised
@pytest.mark.parametrize(
    "family, place, has_trend, dtype",
    cases(ROWS, lambda *row: row == ("Gauss", "holed", True, "float32")),
    indirect=["dtype"],
)
def test_blocks_agree_with_quadrature(family, place, has_trend, dtype):
    window, boxes = (HOLED, HOLED_BOXES) if place == "holed" else unit_box(place)
    dim, trend = window.dim, slope if has_trend else None
    truth = Truth(family, 330.0, 0.99, dim, LOCAL[family])
    process = P.Process(truth.model(), window, trend)
    assert process._needs.method.design is not None
    patterns, step = process.simulate(KEY, 2), {1: 0.2, 2: 0.25, 3: 0.36}[dim] * 330 ** (-1 / dim)
    exact = [truth.log_prob(x, boxes, step, trend) for x in patterns]
    np.testing.assert_allclose(process.log_prob(patterns), exact, atol=0.1, rtol=0)


@oracles.needs_data
def test_real_cells_get_their_known_score():
    cells = np.loadtxt(oracles.DATA / "merfish_poa.csv", delimiter=",", skiprows=1)
    process = P.Process(P.Gauss(0.0021, 12), P.Window.box([0, 220], [1793, 1792]))
    assert float(process.log_prob(cells)) == pytest.approx(-41911.78, abs=0.2)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize(
    "family, count, covariates",
    [("Gauss", 900, {}), ("Matern", 400, {}), ("Gauss", 450, {"z": slope})],
)
def test_both_methods_give_one_fit(family, count, covariates, on_one_grid):
    model = Truth(family, count, 0.7, shape=2.0 if family == "Matern" else None).model()
    (x,) = P.Process(
        model, HOLED, (lambda x: jnp.exp(slope(x) - 1)) if covariates else None
    ).simulate(KEY)
    fixed = {"nu": 2} if family == "Matern" else {}
    found = P.fit(x, HOLED, family, covariates, fixed)
    assert found.converged and found.process._needs.method.design is not None
    intervals = found.intervals
    on_one_grid()
    other = P.fit(x, HOLED, family, covariates, fixed)
    assert other.process._needs.method.design is None
    assert found.log_likelihood == pytest.approx(other.log_likelihood, abs=0.1)
    for name, (low, high) in intervals.items():
        assert abs(found.parameters[name] - other.parameters[name]) <= 0.1 * (high - low) / 3.92


@pytest.mark.optimised
def test_a_fit_in_blocks_finds_the_truth():
    window = P.Window.box(0, 1)
    (x,) = P.Process(P.Gauss(5000.0, 8e-5), window).simulate(KEY)
    found = P.fit(x, window)
    for name, truth in {"intensity": 5000, "alpha": 8e-5}.items():
        low, high = found.intervals[name]
        assert abs(found.parameters[name] - truth) < oracles.LIMIT * (high - low) / 3.92
        assert high < 1.2 * low


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_blocks_under_jit_vmap_and_grad():
    def score(alpha, x):
        return P.Process(P.Gauss(400.0, alpha), HOLED).log_prob(x)

    x = lattice(20)[HOLED.contains(lattice(20))]
    eager = np.array([score(alpha, x) for alpha in (0.0198, 0.02, 0.0202)], float)
    traced = jax.jit(jax.vmap(jax.value_and_grad(score), (0, None)))(jnp.array([0.02, 0.03]), x)
    assert traced[0][0] == pytest.approx(eager[1], abs=0.02) and np.isnan(traced[0][1])
    assert traced[1][0] == pytest.approx((eager[2] - eager[0]) / 0.0004, rel=0.01)
    assert jax.jit(lambda x: score(0.02, x))(np.vstack([x[1:], x[-1:]])) == -np.inf


@pytest.mark.exhaustive
def test_a_box_scores_the_same_as_a_polygon_or_a_mask_far_from_the_origin():
    low, x = np.array([5e5, 5.2e6]), 100 * lattice(20)
    windows = (
        P.Window.box(low, low + 100),
        P.Window(shapely.box(*low, *low + 100)),
        P.Window.from_mask(np.ones((3, 3), bool), low, low + 100),
    )
    scores = [P.Process(P.Gauss(0.04, 2.0), w).log_prob(low + x) for w in windows]
    near = P.Process(P.Gauss(0.04, 2.0), P.Window.box(0, [100, 100]))
    np.testing.assert_allclose(scores, near.log_prob(x), atol=0.01)
    assert near.log_prob(np.zeros((0, 5, 2))).shape == (0,) and near.log_prob(x[:0]) < -400


def test_a_model_that_is_not_local_is_refused_at_once():
    model = Truth("Bessel", 1e4, 1.0).model()
    process = P.Process(model, SQUARE)
    for call in (lambda: process.log_prob(lattice(100)), lambda: process.sample(KEY)):
        with pytest.raises(ValueError, match="reaches too far"):
            call()
    small = P.Process(Truth("Bessel", 600.0, 1.0).model(), SQUARE)
    assert small._needs.method.design is None and hasattr(small._schedule.sizes, "cube")
    wider, usual = (P.Process(Truth("Bessel", 1e4, 1.0, shape=s).model(), SQUARE) for s in (2, 9))
    assert wider._needs.method.design.overlap > usual._needs.method.design.overlap
    assert wider._schedule.sizes.radius > usual._schedule.sizes.radius


def test_the_limit_on_size_is_above_a_million():
    assert P.Process(P.Gauss(2e6, 1e-4), SQUARE).max_points > 2e6
    process = P.Process(P.Gauss(1e12, 1e-7), SQUARE)
    for call in (lambda: process.log_prob(lattice(3)), lambda: process.sample(KEY)):
        with pytest.raises(ValueError, match="limit is 2,097,152"):
            call()


@given(st.integers(0, 99), st.integers(1, 9), st.integers(1, 9))
def test_cells_integrate_a_polynomial_over_any_polygon(seed, across, up):
    discs = shapely.buffer(
        shapely.points(np.random.default_rng(seed).random((6, 2))), 0.2, quad_segs=1
    )
    region = as_site(P.Window(shapely.difference(shapely.union_all(discs[1:]), discs[0]))).region
    counts, (nodes, weights) = np.array([across, up]), np.polynomial.legendre.leggauss(3)
    indices, is_cut, cut = region.cells(counts, 3)
    cell = region.sides / counts
    rules = np.tile(np.outer(weights, weights).ravel() * cell.prod() / 4, (len(indices), 1))
    rules[is_cut] = cut
    offsets = (nodes[np.argwhere(np.ones((3, 3)))] + 1) / 2
    x = region.bounds()[0] + (indices[:, None] + offsets) * cell
    moments = [rules.sum(), *(rules[..., None] * x).sum((0, 1))]
    exact = region.area * np.append(1, region.geometry.centroid.coords[0])
    np.testing.assert_allclose(moments, exact, atol=1e-7)


@pytest.mark.parametrize("place", ["holed", pytest.param(3, marks=pytest.mark.exhaustive)])
def test_a_tree_gives_the_summaries_that_all_pairs_give(place, monkeypatch):
    window = HOLED if place == "holed" else unit_box(place)[0]
    x = np.random.default_rng(0).random((500, window.dim))
    sets, radii = [x[window.contains(x)], x[:1] / 9], np.array([0.1, 0.0, 0.02, 0.05])
    summaries = P.ripley_k, P.nearest_neighbour, P.empty_space

    def curves():
        pairs = cd.diagnostics.pair_correlation(sets[0], window, np.sort(radii)).value
        return [*(summary(sets, window, radii) for summary in summaries), pairs]

    by_tree = curves()
    monkeypatch.setattr(neighbours, "step_size", lambda *_: 10**6)
    for found, expected in zip(by_tree, curves(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-6)


def test_summaries_of_a_large_lattice_are_exact():
    side = 200
    x, radii = (np.argwhere(np.ones((side, side))) + 0.5) / side, np.array([0.99, 1, 1.5]) / side
    np.testing.assert_allclose(P.ripley_k(x, SQUARE, radii) * side**2, [0, 4, 8], rtol=1e-3)
    assert P.nearest_neighbour(x, SQUARE, radii).tolist() == [0, 1, 1]
    assert float(P.empty_space(x, SQUARE, [0.3 / side])[0]) == pytest.approx(0.09 * np.pi, abs=0.01)
