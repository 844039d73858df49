import shutil
import subprocess

import jax
import numpy as np
import pytest
import shapely
from scipy import stats
from scipy.spatial.distance import cdist

import contdpp_jax as cd
from contdpp_jax.spatial.envelopes import _p_values
from tests import oracles
from tests.spatial.oracles import HOLED, SQUARE

KEY, S = jax.random.key(0), cd.spatial
SHELL, HOLE = [(0, 0), (9, 1), (10, 8), (5, 6), (-1, 9)], [(3, 2), (3, 4), (6, 3)]
POLYGON = shapely.Polygon(SHELL, [HOLE])


def uniform(window, count, seed=0):
    x = np.random.default_rng(seed).uniform(window.low, window.high, (4 * count, window.dim))
    return x[window.contains(x)][:count]


def test_k_against_exact_overlaps(dtype):
    window, radii = S.Window(POLYGON), np.array([2.5, 0.4, 1.0, 5.0])
    x = uniform(window, 60)
    moves = (x[:, None] - x)[np.triu_indices(60, 1)]
    shared = [POLYGON.intersection(shapely.affinity.translate(POLYGON, *v)).area for v in moves]
    near = np.linalg.norm(moves, axis=1) <= radii[:, None]
    exact = POLYGON.area**2 / (60 * 59) * 2 * near @ (1 / np.maximum(shared, 1e-9))
    np.testing.assert_allclose(S.ripley_k(x, window, radii), exact, rtol=3e-3)
    traced = jax.jit(S.ripley_l)(x, window, radii)
    np.testing.assert_allclose(traced, np.sqrt(exact / np.pi), rtol=3e-3)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_k_g_and_f_against_spatstat():
    window, radii = S.Window(POLYGON), np.linspace(0, 2, 201)
    x = uniform(window, 150)

    def listed(rows):
        return "x=c({}), y=c({})".format(*(",".join(map(str, a)) for a in np.transpose(rows)))

    script = f"""if (!suppressMessages(require(spatstat.explore))) quit()
        spatstat.options(npixel=512); r <- seq(0, 2, length=201)
        X <- ppp({listed(x)},\nwindow=owin(poly=list(list({listed(SHELL)}), list({listed(HOLE)}))))
        cat(Kest(X, r=r, correction='trans')$trans, Gest(X, r=r)$km, Fest(X, r=r, eps=0.04)$km)"""
    output = subprocess.run(
        ["Rscript", "-"],
        input=script.replace(", y=", ",\ny="),
        capture_output=True,
        text=True,
        check=True,
    )
    if not output.stdout:
        pytest.skip("spatstat is not installed")
    k, g, f = np.array(output.stdout.split(), float).reshape(3, -1)
    np.testing.assert_allclose(S.ripley_k(x, window, radii), k, rtol=0.02)
    np.testing.assert_allclose(S.nearest_neighbour(x, window, radii), g, atol=0.02)
    np.testing.assert_allclose(S.empty_space(x, window, radii), f, atol=0.025)


@pytest.mark.parametrize("name", ["ripley_k", "nearest_neighbour", "empty_space"])
def test_summaries_of_independent_points_have_no_edge_bias(name):
    radii, x = np.array([0.03, 0.06, 0.1]), uniform(HOLED, 400 * 100).reshape(400, 100, 2)
    shares = np.pi * radii**2 / HOLED.area
    exact = np.pi * radii**2 if name == "ripley_k" else 1 - (1 - shares) ** (99 + (name[0] == "e"))
    values = np.asarray(getattr(S, name)(x, HOLED, radii))
    assert (np.abs(values.mean(0) - exact) < oracles.LIMIT * values.std(0) / 20).all()


def test_g_is_kaplan_meiers_and_ties_count():
    x = np.unique(np.random.default_rng(0).integers(0, 31, (80, 2)), axis=0)
    nearest, depths = np.sort(cdist(x, x), 1)[:, 1], np.minimum(x, 30 - x).min(1)
    sample = stats.CensoredData.right_censored(np.minimum(nearest, depths), depths < nearest)
    radii, window = np.arange(6.0), S.Window.box(5e6, [5e6 + 30] * 2)
    exact = stats.ecdf(sample).cdf.evaluate(radii)
    np.testing.assert_allclose(S.nearest_neighbour(x + 5e6, window, radii), exact, atol=1e-6)


def test_bad_summaries():
    with pytest.raises(ValueError, match="at least 2 points"):
        S.ripley_k([[0.1, 0.1]], SQUARE, [0.1])
    with pytest.raises(ValueError, match="at most 1,"):
        S.ripley_k([[0.1, 0.1], [0.2, 0.2]], SQUARE, [1.2])
    with pytest.raises(ValueError, match="must not be negative"):
        S.empty_space([[0.1, 0.1]], SQUARE, [-1])


def test_p_values_of_exchangeable_curves_are_uniform_even_with_ties():
    curves = np.random.default_rng(0).poisson(np.linspace(0, 9, 30), (200, 30)).cumsum(1)
    np.testing.assert_allclose(np.sort(_p_values(curves)), np.arange(1, 201) / 200)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_envelope_holds_its_level_and_has_power():
    process = S.Process(S.Gauss(20.0, 0.126), HOLED)
    patterns, keys = process.simulate(KEY, 150), jax.random.split(jax.random.key(1), 150)
    results = [
        S.envelope(k, process, x, num_samples=19) for k, x in zip(keys, patterns, strict=True)
    ]
    p_values = np.array([result.p_value for result in results])
    oracles.assert_law(p_values, 0.525, 399 / 4800)
    assert stats.binomtest(int((p_values <= 0.05).sum()), 150, 0.05).pvalue > 1e-4
    for r in results:
        assert r.p_value <= 0.05 or ((r.lower <= r.observed) & (r.observed <= r.upper)).all()
    crowded = uniform(HOLED, 17) * [0.25, 1]
    own = S.envelope(
        KEY, process, crowded, lambda *a: S.nearest_neighbour(*a), 39, radii=[0.03, 0.06, 0.1]
    )
    assert own.p_value <= 0.05


@pytest.mark.exhaustive
@pytest.mark.optimised
@oracles.needs_data
def test_the_cells_are_not_poisson():
    poisson = S.Process(S.Gauss(42, 1e-6), SQUARE)
    result = S.envelope(KEY, poisson, oracles.table("cells"), num_samples=199)
    assert result.p_value <= 0.05 and (result.observed < result.lower).any()
