"""The law of large draws, against the model's own correlation."""

import jax
import numpy as np
import pytest
from scipy import spatial

import contdpp_jax as cd
from tests import oracles
from tests.spatial.oracles import HOLED, SQUARE, Truth, rule
from tests.spatial.test_large import LOCAL, unit_box
from tests.tables import cases

KEY, P = jax.random.key(0), cd.spatial


def errors(values, exact):
    """Of the mean over independent draws, in standard errors."""
    values = np.asarray(values, float)
    return np.abs(values.mean(0) - exact) / values.std(0, ddof=1) * len(values) ** 0.5


def count_variance(truth, side):
    """Of the points in a cube."""
    moves, weights = rule([(np.zeros(truth.dim), np.full(truth.dim, side))], side / 48, 4)
    squares = truth.tabulated(np.linalg.norm(moves, axis=1)) ** 2
    pairs = 2**truth.dim * weights @ (squares * (side - moves).prod(1))
    return truth.intensity * side**truth.dim - truth.intensity**2 * pairs


def law_errors(patterns, truth):
    """On the unit cube: of the count, of that near each face, of variances, and of pairs."""
    dim, count = truth.dim, truth.intensity
    spacing, found = count ** (-1 / dim), {"count": errors(list(map(len, patterns)), count)}
    faces = [np.hstack([x < spacing, x > 1 - spacing]).sum(0) for x in patterns]
    found["faces"] = errors(faces, count * spacing)
    for spacings in (1.5, 6):
        cells = int(1 / spacing / spacings)
        counts = [np.histogramdd(x, cells, [(0, 1)] * dim)[0] for x in patterns]
        squares = [np.mean((c - count / cells**dim) ** 2) for c in counts]
        found[f"variance {spacings}"] = errors(squares, count_variance(truth, 1 / cells))
    edges, window = spacing * np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2.5]), unit_box(dim)[0]
    r, w = (
        a.reshape(6, -1)
        for a in rule(list(zip(edges[:-1, None], edges[1:, None], strict=True)), 1, 32)
    )
    surfaces = w * r ** (dim - 1) * [2, 2 * np.pi, 4 * np.pi][dim - 1]
    sizes = np.array([[len(x) * (len(x) - 1)] for x in patterns])
    pairs = sizes * np.diff(P.ripley_k(patterns, window, edges))
    found["pairs"] = errors(pairs, count**2 * (surfaces * (1 - truth.correlation(r) ** 2)).sum(1))
    return {name: np.max(error) for name, error in found.items()}


ROWS = [
    *((family, 1.0, 2, "float32") for family in LOCAL),
    ("Gauss", 1.0, 2, "float64"),
    ("Gauss", 0.3, 2, "float32"),
    ("Gauss", 1.0, 1, "float32"),
    ("Matern", 1.0, 1, "float32"),
    ("Bessel", 1.0, 1, "float32"),
    ("PowerExp", 1.0, 1, "float32"),
    ("Gauss", 1.0, 3, "float32"),
]


@pytest.mark.optimised
@pytest.mark.parametrize(
    "family, fill, dim, dtype",
    cases(ROWS, lambda *row: row == ("Gauss", 1.0, 2, "float32")),
    indirect=["dtype"],
)
def test_the_law_of_a_sweep(family, fill, dim, dtype):
    truth = Truth(family, 1000.0, fill, dim, LOCAL[family])
    process = P.Process(truth.model(), unit_box(dim)[0])
    assert hasattr(process._schedule.sizes, "strips")
    patterns = process.simulate(KEY, 64)
    found = law_errors(patterns, truth)
    assert max(found.values()) < oracles.LIMIT, found
    assert errors([x[:10].mean(0) for x in patterns], 0.5).max() < oracles.LIMIT  # In any order.
    narrower = Truth(family, 1000.0, fill * 0.9**dim, dim, LOCAL[family])
    assert law_errors(patterns, narrower)["pairs"] > oracles.LIMIT
    independent = [np.random.default_rng(i).random(x.shape) for i, x in enumerate(patterns)]
    found = law_errors(independent, truth)
    assert min(found["pairs"], found["variance 1.5"]) > oracles.LIMIT


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_neither_the_strips_nor_the_direction_leave_a_trace():
    truth, bins = Truth("Gauss", 2500.0, 1.0), 400
    process = P.Process(truth.model(), SQUARE)
    patterns = process.simulate(KEY, 200)
    assert max(law_errors(patterns, truth).values()) < oracles.LIMIT
    directions, profiles = [], []
    for x in patterns:
        i, j = spatial.cKDTree(x).query_pairs(0.012, output_type="ndarray").T
        moves, middles = np.abs(x[i] - x[j]), (x[i] + x[j]) / 2
        directions.append(np.sign(moves[:, 0] - moves[:, 1]).sum())
        inner = middles[(np.abs(middles - 0.5) < 0.48).all(1)]
        profiles.append([[np.histogram(a, bins, (0.02, 0.98))[0] for a in y.T] for y in (x, inner)])
    assert errors(directions, 0) < oracles.LIMIT
    # A border would repeat with the strips, and so stand out at some frequency of these profiles.
    waves = np.fft.rfft(profiles)[..., 1:-1]
    assert max(errors(waves.real, 0).max(), errors(waves.imag, 0).max()) < oracles.LIMIT


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_trend_on_a_window_with_a_hole_eagerly_and_traced():
    cells = np.array([[1.0, 0.5], [0.25, 0.0]])
    truth, trend = Truth("Gauss", 1600.0, 1.0), P.Raster(cells, 0, 1)
    process = P.Process(truth.model(), HOLED, trend)

    def draw(alpha):
        model = P.Gauss(1600.0, alpha)
        return P.Process(model, HOLED, trend, max_points=2600).sample(KEY, 64)

    areas = 0.25 - 0.25 * np.array([[0.1, 0.2]] * 2)
    for points, mask in (process.sample(KEY, 64), jax.jit(draw)(truth.alpha)):
        patterns = [x[kept] for x, kept in zip(np.asarray(points), np.asarray(mask), strict=True)]
        assert all(HOLED.contains(patterns[0]))
        counts = np.array([np.histogram2d(*x.T, 2, [(0, 1)] * 2)[0].ravel() for x in patterns])
        assert errors(counts[:, :3], (1600 * cells * areas).ravel()[:3]).max() < oracles.LIMIT
        assert not counts[:, 3].any()
        squares = [(np.histogram2d(*x.T, 8, [(0, 0.4)] * 2)[0] - 4) ** 2 for x in patterns]
        assert errors(np.mean(squares, (1, 2)), count_variance(truth, 0.05)) < oracles.LIMIT
    assert np.isnan(jax.jit(draw)(1.1 * truth.alpha).points).all()


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_long_line_keeps_its_digits():
    process = P.Process(P.Gauss(1e5, 1e-9), P.Window.box(0, 1))
    points, mask = process.sample(KEY)
    assert points.dtype == np.float64 and abs(int(mask.sum()) - 1e5) < oracles.LIMIT * 1e5**0.5
    assert np.isfinite(process.log_prob(points[mask]))
    with pytest.raises(ValueError, match="spacings long"):
        jax.jit(process.sample)(KEY)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_an_envelope_of_large_patterns_tells_the_truth_from_poisson():
    process = P.Process(P.Gauss(6e4, 1e-3), SQUARE)
    uniform = np.random.default_rng(0).random((60_000, 2))
    test = P.envelope(KEY, process, uniform, num_samples=19)
    assert test.p_value == 0.05 and (test.upper > test.lower)[8:].all()
    np.testing.assert_allclose(test.central[-1], (test.radii[-1] ** 2 - 0.5e-6) ** 0.5, rtol=1e-3)
