"""Rasters, missing cells, and where a user's function is called."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import contdpp_jax as cd

KEY, P = jax.random.key(0), cd.spatial
BOX, MODEL = P.Window.box([0, 0], [100, 50]), P.Gauss(0.01, 3.0)
HEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, (10, 5))
# On the borders of cells, on the window's edges and in its corners, as rounded field data are.
TREES = np.array([[30, 20], [100, 50], [0, 0], [100, 7], [70, 40], [13, 50], [55, 31], [82, 18.0]])
CELLS = tuple(np.minimum(TREES // 10, [9, 4]).astype(int).T)


def lookup(cells):
    return lambda p: cells[int(p[0] // 10), int(p[1] // 10)]


def in_jax(p):
    cell = (p // 10).astype(int)
    return jnp.where((cell >= 0).all(), jnp.asarray(HEIGHTS).at[*cell].get(mode="fill"), jnp.nan)


FORMS = {"raster": P.Raster(HEIGHTS, [0, 0], [100, 50]), "numpy": lookup(HEIGHTS), "jax": in_jax}


@pytest.mark.parametrize("form", FORMS)
def test_a_grid_that_ends_with_the_window_is_read_in_the_right_cells(form, dtype):
    process = P.Process(P.Gauss(0.01, 3.0), BOX, FORMS[form])
    assert process.expected_size() == pytest.approx(50 * HEIGHTS.mean(), rel=1e-3)
    for intensity in (process.intensity, jax.jit(process.intensity)):
        np.testing.assert_allclose(intensity(TREES), 0.01 * HEIGHTS[CELLS], 1e-5)


@pytest.mark.exhaustive
def test_every_form_of_a_grid_gives_one_score_one_draw_and_one_fit():
    processes = [P.Process(MODEL, BOX, trend) for trend in FORMS.values()]
    # A raster's integral is exact, and a function's comes from a survey. All else agrees.
    assert processes[0].expected_size() == pytest.approx(50 * HEIGHTS.mean(), rel=1e-6)
    scores = [process.log_prob(TREES) + process.expected_size() for process in processes]
    np.testing.assert_allclose(scores, scores[0], atol=1e-3)
    draws = [process.sample(KEY, 2).points for process in processes]
    np.testing.assert_array_equal(draws, [draws[0]] * 3)
    trees = np.vstack([TREES, processes[0].simulate(KEY)[0]])
    fits = [P.fit(trees, BOX, covariates={"h": z}).parameters["h"] for z in FORMS.values()]
    np.testing.assert_allclose(fits, fits[0], atol=1e-2)


def test_a_lookup_and_an_interpolator_that_just_cover_the_window():
    assert P.Process(MODEL, BOX, lookup(np.ones((10, 5)))).expected_size() == pytest.approx(50)
    low, high = (312.4, 87.3), (431.9, 170.6)
    ones = RegularGridInterpolator(np.linspace(low, high, 5).T, np.ones((5, 5)))
    process = P.Process(P.Gauss(0.005, 3.0), P.Window.box(low, high), ones)
    assert process.expected_size() == pytest.approx(49.77, abs=0.005)
    np.testing.assert_allclose(process.intensity([low, high]), 0.005)


@pytest.mark.parametrize("origin", [0.0, pytest.param(5e6, marks=pytest.mark.exhaustive)])
def test_a_function_is_called_only_within_the_window(origin):
    shell, hole = [[0, 0], [100, 0], [100, 20], [0, 60]], [[20, 10], [40, 10], [30, 25]]
    plot, seen = shapely.Polygon(origin + np.array(shell), [origin + np.array(hole)]), []

    def trend(p):
        seen.append(np.array(p).reshape(-1, 2))
        return 1 + (p[..., 0] - origin) / 500

    process = P.Process(MODEL, P.Window(plot), trend)
    trees = np.vstack([process.simulate(KEY)[0], origin + np.array([*shell, *hole, [7.1, 3.3]])])
    assert np.isfinite(process.log_prob(trees))
    assert P.fit(trees, process.window, covariates={"z": trend}).converged
    if not origin:
        assert np.isfinite(jax.jit(process.log_prob)(trees))
        assert np.isfinite(jax.jit(process.sample)(KEY).points).all()
    seen = np.vstack(seen)
    assert shapely.contains_xy(plot, seen).all() and (seen == trees[-1]).all(1).any()


@pytest.mark.parametrize("fault", [KeyError, ZeroDivisionError, IndexError])
def test_an_error_in_a_function_is_a_plain_value_error(fault):
    is_broken = []

    def trend(p):
        if float(p[0]) > 50 and is_broken:
            raise fault("no such cell")
        return 1.0

    process = P.Process(MODEL, BOX, trend)
    is_broken.append(True)
    calls = (
        lambda: P.Process(MODEL, BOX, trend),
        lambda: process.sample(KEY),
        lambda: jax.jit(process.log_prob)(TREES),
        lambda: P.fit(TREES, BOX, covariates={"z": trend}),
    )
    for call in calls:
        with pytest.raises(ValueError, match=rf"at \(.*\) it raised {fault.__name__}") as caught:
            call()
        assert type(caught.value) is ValueError


def test_an_error_that_only_a_draw_meets_is_a_value_error_and_traced_it_is_nan():
    known = set()

    def trend(p):
        if is_learning:
            known.add(np.asarray(p).tobytes())
        return {True: 1.0}[np.asarray(p).tobytes() in known]

    is_learning = True
    process = P.Process(MODEL, BOX, trend)
    is_learning = False
    with pytest.raises(ValueError, match="it raised KeyError"):
        process.sample(KEY)
    assert np.isnan(jax.jit(process.sample)(KEY).points).all()


def test_a_missing_cell_is_an_error_that_says_where():
    cells = HEIGHTS.copy()
    cells[6, 2] = -9999
    masked, ticks = np.ma.masked_equal(cells, -9999), (np.arange(5, 100, 10), np.arange(5, 50, 10))
    forms = (
        lookup(masked),
        RegularGridInterpolator(ticks, masked, "nearest", bounds_error=False, fill_value=None),
        P.Raster(masked, [0, 0], [100, 50]),
        P.Raster.from_transform(cells.T, (10, 0, 0, 0, 10, 0), nodata=-9999),
    )
    for form in forms:
        with pytest.raises(ValueError, match=r"'h' is missing.* at \(6\d[.\d]*, 2\d[.\d]*\)"):
            P.fit(TREES, BOX, covariates={"h": form})
        with pytest.raises(ValueError, match=r"no masked cell.* at \(6\d[.\d]*, 2\d[.\d]*\)"):
            P.Process(MODEL, BOX, form)
    window = P.Window.from_mask(~masked.mask, [0, 0], [100, 50])
    process = P.Process(MODEL, window, forms[2])
    assert process.expected_size() == pytest.approx(masked.sum(), rel=1e-3)
    on_the_hole = np.array([[60, 25], [70, 25], [65, 20], [65, 30.0]])
    for intensity in (process.intensity, jax.jit(process.intensity)):
        expected = 0.01 * cells[[5, 7, 6, 6], [2, 2, 1, 3]]
        np.testing.assert_allclose(intensity(on_the_hole), expected, 1e-5)


def test_no_cell_of_a_fine_raster_is_overlooked():
    triangle, cells = P.Window([[0, 0], [100, 0], [0, 50.01]]), np.ones((1000, 501))
    for cell, is_inside in (((123, 77), True), ((500, 250), True), ((502, 250), False)):
        for value, fault in ((np.nan, "no masked cell"), (9.0, "past the existence limit")):
            changed = cells.copy()
            changed[cell] = value
            raster = P.Raster(changed, 0, [100, 50.1])
            if is_inside:
                with pytest.raises(ValueError, match=fault):
                    P.Process(MODEL, triangle, raster)
            else:
                assert P.Process(MODEL, triangle, raster).expected_size() == pytest.approx(25.005)


def test_a_raster_needs_no_callback_and_has_a_gradient():
    def score(values, trees):
        raster = P.Raster(values, [0, 0], [100, 50])
        return P.Process(P.Gauss(0.01, 0.01), BOX, raster).log_prob(trees)

    assert "callback" not in str(jax.make_jaxpr(score)(HEIGHTS, TREES))
    assert "callback" not in str(jax.make_jaxpr(P.Process(MODEL, BOX, FORMS["raster"]).sample)(KEY))
    poisson = np.histogram2d(*TREES.T, (10, 5), [(0, 100), (0, 50)])[0] / HEIGHTS - 1
    np.testing.assert_allclose(jax.jit(jax.grad(score))(HEIGHTS, TREES), poisson, atol=0.02)


def test_small_cells_far_from_the_origin_keep_their_places():
    corner = np.array([500_000, 5_200_000])
    raster = P.Raster([[0.0, 1.0] * 50], corner, corner + 10)  # Float32 has steps of five cells.
    process = P.Process(P.Gauss(0.5, 0.3), P.Window.box(corner, corner + 10), raster)
    assert process.expected_size() == pytest.approx(25, rel=1e-3)
    points = np.vstack(process.simulate(KEY, 4))
    assert len(points) > 50 and (raster(points) == 1).all()


@given(st.sampled_from([-2.0, 0.5]), st.sampled_from([-3.0, 1.0]), st.integers(0, 14))
def test_a_transform_puts_each_cell_where_it_says(width, height, cell):
    cells, (row, column) = np.arange(15).reshape(3, 5), divmod(cell, 5)
    affine = types.SimpleNamespace(a=width, b=0, c=7e5, d=0, e=height, f=4e6)
    raster = P.Raster.from_transform(cells[None], affine)
    assert raster([7e5 + (column + 0.1) * width, 4e6 + (row + 0.1) * height]) == cell


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [MODEL, P.Gauss(0.1, 1.0)], ids=["exact", "swept"])
def test_no_way_of_running_changes_a_thinned_draw(model):
    process, mesh = P.Process(model, BOX, FORMS["raster"]), jax.make_mesh((4,), ("draws",))
    expected = process.sample(KEY, 5).points
    for options in ({"mesh": mesh}, {"batch_size": 2}):
        np.testing.assert_allclose(process.sample(KEY, 5, **options).points, expected, atol=1e-3)
    mapped = jax.jit(jax.vmap(lambda key: process.sample(key, 5)))(KEY[None]).points[0]
    np.testing.assert_allclose(mapped, expected, atol=1e-3)
