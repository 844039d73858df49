import jax
import numpy as np
import pandas
import pytest
from scipy import interpolate, optimize

import contdpp_jax as cd
from tests import oracles
from tests.spatial.oracles import HOLED, SHAPES, SQUARE, Truth, clustered
from tests.spatial.test_likelihood import spaced

KEY, DROP = jax.random.key(0), 1.9207
Gauss, Process, Window, fit = (
    getattr(cd.spatial, n) for n in ("Gauss", "Process", "Window", "fit")
)


@pytest.fixture(scope="module")
def pattern():
    return Process(Gauss(100, 0.04), SQUARE).simulate(KEY, 1)[0]


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_the_estimate_and_its_intervals_are_those_of_log_prob(pattern):
    found, score = fit(pattern, SQUARE), jax.jit(lambda m: Process(m, SQUARE).log_prob(pattern))

    def best(function, low, high):
        return -optimize.minimize_scalar(
            lambda v: -float(function(v)), bounds=(low, high), options={"xatol": high / 300}
        ).fun

    def over_intensity(alpha):
        return best(lambda v: score(Gauss(v, alpha)), 50, min(150, 1 / np.pi / alpha**2))

    def over_alpha(intensity):
        return best(lambda v: score(Gauss(intensity, v)), 0.01, (np.pi * intensity) ** -0.5)

    assert found.converged and found.aic == 4 - 2 * found.log_likelihood
    assert found.log_likelihood == oracles.approx(score(Gauss(**found.parameters)), abs=0.005)
    for name, profile in (("alpha", over_intensity), ("intensity", over_alpha)):
        assert profile(found.parameters[name]) < found.log_likelihood + 0.02
        for end in found.intervals[name]:
            assert profile(end) == pytest.approx(found.log_likelihood - DROP, abs=0.15)
    assert "limit" not in found.summary() and "No repulsion" not in found.summary()


def test_points_as_people_have_them(pattern, compilations):
    clean, origin = fit(pattern, SQUARE), np.array([500000.0, 5200000.0])
    x, window = origin + 100 * pattern, Window.box(origin, origin + 100)
    series = pytest.importorskip("geopandas").GeoSeries.from_xy(*x.T, crs=32632)
    frame = pandas.DataFrame({"species": "pine", "Y": x[:, 1], "X": x[:, 0]})
    for points in (x, x.tolist(), frame, series, [series]):
        found = fit(points, window)
        assert found.parameters["alpha"] == pytest.approx(100 * clean.parameters["alpha"], rel=1e-5)
        shift = 2 * len(x) * np.log(100)
        assert found.log_likelihood + shift == pytest.approx(clean.log_likelihood, abs=0.005)
        compilations.clear() if points is x else None
    assert fit(x[:57], window).converged and not compilations


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_a_regular_pattern_is_on_the_limit_and_a_clustered_one_has_no_repulsion():
    found = fit(spaced(80, SQUARE), SQUARE)
    assert found.converged and "on the existence limit" in found.summary()
    assert found.parameters["alpha"] == oracles.approx(found.process.model.max_alpha(), rel=1e-5)
    found = fit(clustered(), SQUARE)
    assert "No repulsion was found" in found.summary() and found.intervals["alpha"][0] == 0
    assert found.log_likelihood == pytest.approx(100 * np.log(100) - 100, abs=1)
    assert found.intervals["intensity"] == pytest.approx((81.7, 120.9), abs=0.6)  # Poisson's.


def is_plausible(value, found, name):
    """Whether ``value`` is in the fit's 95% interval, once stretched to ``LIMIT`` standard errors.

    Fourteen true values would not all lie in 95% intervals as they stand.
    """
    estimate, stretch = found.parameters[name], oracles.LIMIT / 1.96
    low, high = (estimate + stretch * (end - estimate) for end in found.intervals[name])
    return low <= value <= high


@pytest.mark.optimised
@pytest.mark.exhaustive
@pytest.mark.parametrize("family", SHAPES)
def test_many_patterns_recover_each_family(family):
    truth = Truth(family, 45.0, 0.8, shape=None if family == "Gauss" else 2.0)
    process = Process(truth.model(), HOLED)
    patterns = process.simulate(KEY, 6)
    found = fit(patterns, HOLED, family.lower(), resolution=48)
    gain = found.log_likelihood - float(process.log_prob(patterns).sum())
    assert found.converged and -0.3 < gain < 10  # Half of χ² with 3 degrees: 2e-4 to pass it.
    for name, (low, high) in found.intervals.items():
        assert low <= found.parameters[name] <= high
        assert is_plausible(float(getattr(truth.model(), name)), found, name), found.summary()
    assert not is_plausible(2 * truth.intensity, found, "intensity")
    assert found.intervals["alpha"][0] > 0  # It tells the patterns from independent points.


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_fixed_parameters(pattern):
    free = fit(pattern, SQUARE)
    low = free.intervals["alpha"][0]
    found = fit(pattern, SQUARE, fixed={"alpha": low})
    assert found.log_likelihood == pytest.approx(free.log_likelihood - DROP, abs=0.15)
    assert found.aic == 2 - 2 * found.log_likelihood and "fixed" in found.summary()
    wide = fit(pattern, SQUARE, fixed={"alpha": 0.07})
    assert wide.parameters["intensity"] == pytest.approx(1 / np.pi / 0.07**2, rel=1e-3)
    assert fit(pattern, SQUARE, fixed={"intensity": 80}).parameters["intensity"] == 80


@pytest.mark.optimised
@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["raster", "jax"])
def test_covariates_in_map_coordinates(kind):
    origin = np.array([500000.0, 5200000.0])
    window, ticks = Window.box(origin, origin + 100), np.array([0.0, 100.0])
    height = interpolate.RegularGridInterpolator(origin[:, None] + ticks, [[900, 950], [900, 950]])
    if kind == "jax":
        height = lambda x: 900 + (x[1] - 5200000) / 2  # noqa: E731
    truth = Process(Gauss(12e-4, 5.5), window, lambda x: jax.numpy.exp((x[1] - 5200000) / 50))
    patterns = truth.simulate(KEY, 4)
    found = fit(patterns, window, covariates={"height": height}, resolution=96)
    (low, high), beta = found.intervals["height"], found.parameters["height"]
    assert found.converged and low > 0 and abs(beta - 0.04) < oracles.LIMIT * (high - low) / 3.92
    assert -0.3 < found.log_likelihood - float(truth.log_prob(patterns).sum()) < 10
    expected = found.parameters["intensity"] * np.exp(beta * 915.1)
    assert found.process.intensity([origin + 30.2])[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"points": [[0.1, 0.1], [0.2, 0.5], [0.9, 0.9]]}, "too few points"),
        ({"points": []}, "too few points"),
        ({"points": [clustered(), clustered() + 0.5]}, "outside the window: pattern 1, row"),
        ({"points": np.repeat(clustered(), 2, 0)}, "100 duplicate"),
        ({"family": "strauss"}, "family must be one of"),
        ({"fixed": {"nu": 1}}, "fixed must map some of"),
        ({"fixed": {"alpha": -1}}, "alpha must be positive"),
        ({"fixed": {"alpha": 0.1, "intensity": 100}}, "largest valid alpha is 0.056419"),
        ({"covariates": {"z": np.ones((9, 9))}}, "must map names to functions"),
        ({"covariates": {"alpha": lambda x: x[0]}}, "no parameter has"),
        ({"covariates": {"z": lambda x: 1.0}}, "'z' is constant"),
        ({"covariates": {"a": lambda x: x[0], "b": lambda x: 1 - x[0]}}, "'b' is constant"),
        ({"covariates": {"z": lambda x: jax.numpy.log(x[0] - 0.5)}}, "'z' is missing"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"points": clustered(), "window": SQUARE, **change})
