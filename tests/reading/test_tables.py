"""Named columns and dates, at every entry point that takes points or a table."""

import datetime
import functools

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import contdpp_jax as cd
from contdpp_jax.reading.tables import Header, as_table

KEY, P, D, Q, S = jax.random.key(0), cd.spatial, cd.diagnostics, cd.quality, cd.similarity
XY = np.random.default_rng(0).uniform(0.05, 0.95, (8, 2)) * [4, 1]
FRAME = pd.DataFrame(XY, columns=["x", "y"])
WINDOW, BOX = P.Window.box([0, 0], [4, 1]), Q.Uniform([0, 0], [4, 1])
KERNEL = cd.Kernel(Q.Gaussian([2.0, 0.5], [2.0, 0.5]), S.Gaussian(0.3), 1.0)
RING = pd.DataFrame({"id": [1, 2, 3, 4], "x": [0, 100, 100, 0], "y": [0, 0, 20, 60]})
BODIES = pd.DataFrame(
    np.random.default_rng(1).normal([170, 0.5], [10, 0.1], (60, 2)), columns=["height", "tilt"]
)
TURNED = BODIES[["tilt", "height"]]
DATES = np.datetime64("2024-03-01T00:00:00") + np.array([0, 7, 100, 3000, 90_000, 172_800])
FINE = DATES.astype("datetime64[ns]")

LAYOUTS = {
    "y first": FRAME[["y", "x"]],
    "an id and text": FRAME.assign(id=range(8), kind="oak")[["id", "y", "kind", "x"]],
    "a survey's words": FRAME[["y", "x"]].set_axis(["Northing", "Easting"], axis=1),
    "a microscope's": FRAME.assign(a=1)[["a", "y", "x"]].set_axis(
        ["area", "Centroid Y µm", "Centroid X µm"], axis=1
    ),
    "a dictionary": {"y": XY[:, 1], "x": XY[:, 0]},
    "a structured array": FRAME[["y", "x"]].to_records(),
    "records": FRAME[["y", "x"]].to_dict("records"),
    "no axis named": FRAME.set_axis(["u", "v"], axis=1),
    "numbered": pd.DataFrame(XY),
}


@functools.cache
def process():
    return P.Process(P.Gauss(2.0, 0.2), WINDOW, P.Raster([[1.0], [0.5]], [0, 0], [4, 1]))


ENTRIES = {
    "Kernel.matrix": lambda x: KERNEL.matrix(x, XY),
    "log_value": KERNEL.quality.log_value,
    "Spectrum.eigenfunctions": lambda x: cd.spectral(KERNEL, 8).eigenfunctions(x),
    "KDPP.log_prob": lambda x: cd.KDPP(KERNEL, 8).log_prob(x),
    "DPP.log_prob of a list": lambda x: cd.DPP(KERNEL).log_prob([x, XY[:3]]),
    "log_likelihood": lambda x: cd.log_likelihood(KERNEL, [x, XY[:3]]),
    "Gibbs.init": lambda x: cd.Gibbs(KERNEL, 8).init(x).position,
    "Polygon": lambda x: Q.Polygon(x).rings[0],
    "Window.contains": WINDOW.contains,
    "Process.intensity": lambda x: process().intensity(x),
    "Raster": lambda x: process().trend(x),
    "ripley_k": lambda x: P.ripley_k(x, WINDOW, [0.9]),
    "pair_correlation": lambda x: D.pair_correlation(x, BOX, [0, 0.9]).value,
    "coverage": lambda x: D.coverage(XY, x, [0.01]),
    "plot.window": lambda x: cd.plot.window(WINDOW, x).collections[0].get_offsets(),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_coordinates_are_found_by_name(entry):
    expected = ENTRIES[entry](XY)
    for layout, points in LAYOUTS.items():
        np.testing.assert_allclose(ENTRIES[entry](points), expected, 1e-6, err_msg=layout)
    with pytest.raises(ValueError, match="Select the 2 that hold the coordinates"):
        ENTRIES[entry](pd.DataFrame(np.c_[XY, XY], columns=["x_um", "y_um", "x_px", "y_px"]))


@pytest.mark.parametrize("columns", [["id", "x", "y"], ["y", "x"], ["y", "id", "x"]])
def test_a_windows_ring_is_read_by_name(columns):
    for ring in (RING[columns], [RING[columns]], RING[columns].to_dict("list")):
        window = P.Window(ring)
        assert (window.area, window.high) == (4000, (100, 60))
    with pytest.raises(ValueError, match=r"has columns \['a', 'b', 'c'\]"):
        P.Window(RING.set_axis(list("abc"), axis=1))


def test_corners_and_single_points_are_read_by_name():
    low, high = pd.Series({"y": 0, "x": 0}), pd.Series({"y": 1, "x": 4})
    assert P.Window.box(low, high[::-1]).high == P.Raster([[1]], low, high).high == (4, 1)
    assert Q.Image([[1.0]], low, high).high.tolist() == [4, 1]
    for names in (("miny", "minx", "maxy", "maxx"), ("left", "bottom", "right", "top")):
        bounds = pd.Series([0, 0, 1, 4] if "minx" in names else [0, 0, 4, 1], names)
        assert P.Window.box(bounds[:2], bounds[2:]).high == (4, 1)
        assert (Q.Uniform(bounds[:2], bounds[2:]).log_value(FRAME) == 0).all()
    assert WINDOW.contains(pd.Series({"y": 0.5, "x": 3.0}))
    assert S.Gaussian(1.0)(high, high[::-1]) == 1
    offsets = cd.plot.points(LAYOUTS["an id and text"].drop(columns="kind")).collections[0]
    np.testing.assert_allclose(offsets.get_offsets(), XY)


def test_a_labelled_grid_is_turned_and_flipped_by_its_labels():
    picture = xarray.DataArray([[1, 0, 0], [1, 1, 1]], {"y": [1.5, 0.5], "x": [0.5, 1.5, 2.5]})
    points = np.array([[0.5, 1.5], [2.5, 1.5], [2.5, 0.5]])
    assert P.Raster(picture, 0, [3, 2])(points).tolist() == [1, 0, 1]
    assert P.Window.from_mask(picture, 0, [3, 2]).contains(points).tolist() == [1, 0, 1]
    assert np.exp(Q.Image(picture, 0, [3, 2]).log_value(points)).tolist() == [1, 0, 1]


def test_a_reference_is_matched_to_the_datas_columns():
    expected = cd.diverse_perturbations(KEY, BODIES, [170, 0.5], 5)
    assert abs(expected[:, 0] - 170).max() < 50
    row = pd.Series({"tilt": 0.5, "height": 170})
    for reference in (row, row.to_dict(), row.to_frame().T):
        np.testing.assert_array_equal(cd.diverse_perturbations(KEY, BODIES, reference, 5), expected)
    with pytest.raises(ValueError, match=r"must have \['height', 'tilt'\]"):
        cd.diverse_perturbations(KEY, BODIES, row.rename({"tilt": "angle"}), 5)


def scored(quality, rows):
    return cd.DPP(cd.Kernel(quality, S.Gaussian([5.0, 0.05]), -2.0)).log_prob(rows[:3])


PAIRS = {
    "coverage": lambda other: D.coverage(BODIES, other, [0.01]),
    "select": lambda other: cd.finite.select(BODIES, 3, given=other[:9]),
    "Points": lambda other: Q.Points(BODIES).log_value(other),
    "Weighted": lambda other: Q.Weighted(Q.Points(BODIES), lambda x: 0.0).log_value(other),
    "Uniform": lambda other: Q.Uniform(BODIES.min() - 1, TURNED.max() + 1).log_value(other),
    "Gaussian": lambda other: scored(Q.Gaussian(BODIES.mean(), other.std()), other),
    "from_cov": lambda other: Q.Gaussian.from_cov(BODIES.mean(), other.cov()).log_value(other),
    "a list": lambda other: cd.log_likelihood(
        cd.Kernel(Q.Gaussian([170, 0.5], [10, 0.1]), S.Gaussian([5, 0.05])), [BODIES[:3], other[:4]]
    ),
    "Motion": lambda other: cd.mocap.Motion(other, ("height", "tilt")).frames,
}


@pytest.mark.parametrize("entry", PAIRS)
def test_a_second_table_is_matched_to_the_first(entry):
    expected = PAIRS[entry](BODIES)
    assert np.isfinite(expected).all() and (entry != "coverage" or expected == 1)
    np.testing.assert_allclose(PAIRS[entry](TURNED), expected, 1e-6)
    with pytest.raises(ValueError, match="Rename them"):
        PAIRS[entry](TURNED.rename(columns={"tilt": "angle"}))


def test_a_pose_is_read_by_its_channels():
    offsets, axes = np.array([[0, 0, 0], [2.0, 0, 0]]), np.stack([np.eye(3)] * 2)
    arm = cd.mocap.Skeleton(offsets, axes, ("root", "arm"), (-1, 0), ((), ("ry", "rz")))
    pose = pd.Series([10.0, 70.0], arm.channels)
    found, expected = (cd.mocap.forward_kinematics(arm, p) for p in (pose[::-1], pose.to_numpy()))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.filterwarnings("ignore:The prior outweighs")
def test_a_mixture_reads_new_rows_as_it_read_its_data():
    table = pd.DataFrame({"when": np.tile(DATES, 10), "height": BODIES["height"]})
    fit = cd.RepulsiveMixture(2).fit(KEY, table, num_chains=1, num_draws=8, burn_in=200)
    other = table.astype({"when": "datetime64[ns]"})[["height", "when"]]
    np.testing.assert_allclose(fit.log_density(other), fit.log_density(table), 1e-6)
    assert cd.plot.mixture(fit, other).get_xlim() == cd.plot.mixture(fit, table).get_xlim()


CLOCKS = {
    "nanoseconds": FINE,
    "a series": pd.Series(FINE),
    "another time zone": pd.Series(FINE).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "a frame": pd.DataFrame({"when": FINE}),
    "Python's": DATES.astype(datetime.datetime).tolist(),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_dates_are_compared_in_one_unit(clock):
    other, days = CLOCKS[clock], DATES[[0, -1]].astype("datetime64[D]")
    assert D.coverage(DATES, other, [0.01]) == D.coverage(other, DATES, [0.01]) == 1
    assert D.coverage(DATES, other[:1], [100]) == 0.5
    assert D.coverage(other, DATES[:1], [np.timedelta64(2, "m")]) == 0.5
    assert cd.finite.select(DATES, 1, given=other[:5]) == 5
    window, radius = P.Window.box(days[0], DATES[-1]), [pd.Timedelta(minutes=2)]
    assert window.area == 172_800 and window.contains(other).all()
    assert P.ripley_k(other, window, radius) == P.ripley_k(DATES.astype(float), window, [120])
    box = Q.Uniform(days[0], DATES[-1])
    found, expected = (D.pair_correlation(x, box, [0, 120]).value for x in (other, DATES))
    assert found == expected > 0
    kernel = cd.Kernel(box, S.Gaussian(2e3), -10.0)
    assert cd.log_likelihood(kernel, other[2:]) == cd.log_likelihood(kernel, DATES[2:])


def test_a_reference_date_takes_the_datas_unit():
    table = pd.DataFrame({"when": DATES, "height": BODIES["height"][:6]})
    reference = pd.Series({"height": 170, "when": pd.Timestamp(FINE[3])})
    found = cd.diverse_perturbations(KEY, table, reference, 5)
    expected = cd.diverse_perturbations(KEY, table, [DATES[3].astype(float), 170], 5)
    np.testing.assert_array_equal(found, expected)


UNITS = st.sampled_from(["D", "h", "m", "s", "ms", "us", "ns"])


@given(st.integers(-50_000, 50_000), UNITS, UNITS, st.permutations(list("abc")))
def test_a_table_reads_the_same_in_any_order_and_unit(day, own, unit, order):
    date = np.array([day], "datetime64[D]")
    table = {"a": [1.0], "b": date.astype(f"datetime64[{own}]"), "c": [3.0]}
    rows = as_table({name: table[name] for name in order}, "x", Header(tuple("abc"), unit))[0]
    assert rows.tolist() == [[1, date.astype(f"datetime64[{unit}]").astype(float)[0], 3]]
