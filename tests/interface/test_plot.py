import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import contdpp_jax as cd
from tests import oracles
from tests.applications.test_mixture import SHORT, TWO
from tests.models import MODELS
from tests.oracles import make_kernel
from tests.spatial.oracles import HOLED


@pytest.fixture
def ax():
    return Figure().subplots()


def area(line):
    return np.trapezoid(line.get_ydata().ravel(), line.get_xdata().ravel())


def test_padding_is_not_drawn(ax):
    assert cd.plot.points(cd.PointSet(np.eye(3)[:, :2], np.array([True, True, False])), ax) is ax
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), np.eye(2))


def test_intensity_and_eigenvalues(ax):
    spectrum = cd.spectral(make_kernel(), 16)
    assert area(cd.plot.intensity(cd.KDPP(spectrum, 3), ax).lines[0]) == pytest.approx(3, rel=1e-3)
    np.testing.assert_allclose(
        np.diff(cd.plot.eigenvalues(spectrum, ax).lines[1].get_ydata()), np.log10(0.5), rtol=1e-4
    )


def test_traces_and_curves(ax):
    points = np.random.default_rng(0).normal(size=(3, 10, 4, 2))
    np.testing.assert_allclose(
        cd.plot.trace(points, ax, "centre").lines[2].get_ydata(),
        points[2, :, :, 0].mean(1),
        atol=1e-6,
    )
    np.testing.assert_allclose(
        cd.plot.coverage([1, 2], [[0, 1], [1, 1]], ax).lines[-1].get_ydata(), [0.5, 1]
    )


@pytest.mark.exhaustive
def test_mixture_density_has_unit_area(ax):
    fit = cd.RepulsiveMixture(4).fit(jax.random.key(0), TWO, **SHORT)
    assert area(cd.plot.mixture(fit, TWO, ax).lines[-1]) == pytest.approx(1, abs=0.02)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["Polygon", "Density"])
def test_the_intensity_of_any_kernel(name):
    ax = cd.plot.intensity(cd.KDPP(MODELS[name].kernel(), 3))
    if name == "Polygon":
        values = ax.collections[0].get_array()
        assert values[32, 32] == 0 and 9 * values.mean() == pytest.approx(3, rel=0.1)
    else:
        x, y = ax.lines[0].get_data()
        assert np.trapezoid(y, x) == pytest.approx(3, rel=0.05)


def test_the_pair_correlations_bars_say_what_they_are():
    estimate = cd.diagnostics.PairCorrelation([1, 2], [0.5, 1], [0.1, 0.1])
    assert "2 standard errors" in cd.plot.pair_correlation(estimate).get_ylabel()


def test_a_window_its_points_and_its_intensity(ax):
    cd.plot.window(HOLED, [[0.1, 0.1], [0.5, 0.5], [0.9, 0.1]], ax)
    inside, outside = (c.get_offsets() for c in ax.collections)
    np.testing.assert_allclose(inside, [[0.1, 0.1], [0.9, 0.1]])
    np.testing.assert_allclose(outside, [[0.5, 0.5]])
    process = cd.spatial.Process(cd.spatial.Gauss(30, 0.05), HOLED, lambda x: 1 + x[0])
    values = cd.plot.intensity(process, ax).collections[-1].get_array()
    assert values.mean() * HOLED.area == oracles.approx(process.expected_size(), rel=0.01)
    assert 1 - values.mask.mean() == pytest.approx(HOLED.area, abs=0.01)


@pytest.mark.parametrize("name", ["ripley_k", "ripley_l", "nearest_neighbour", "empty_space"])
def test_a_summary_of_independent_points_follows_its_poisson_line(name, ax):
    x, square = np.random.default_rng(0).random((1500, 2)), cd.spatial.Window.box(0, [1, 1])
    axes = cd.plot.summary_function(getattr(cd.spatial, name), x, square, ax=ax)
    seen, poisson = (line.get_ydata() for line in axes.lines)
    np.testing.assert_allclose(seen, poisson, atol=0.07 * poisson.max())


def test_an_envelope_marks_where_it_is_left(ax):
    r = np.arange(1.0, 4.0)
    cd.plot.envelope(cd.spatial.Envelope(r, r**1.5, r - 1, r + 1, 0.01, r), ax)
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), [[3, 3**1.5 - 3]])
