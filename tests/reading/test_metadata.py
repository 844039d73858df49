"""What data says of itself is used or refused, and never dropped: durations, labels and degrees."""

import datetime
import json

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import contdpp_jax as cd

P, Q, S = cd.spatial, cd.quality, cd.similarity
KEY = jax.random.key(0)
MINUTES = np.sort(np.random.default_rng(0).integers(0, 3000, 40))
TIMES = np.datetime64("1970-01-01T00:00") + MINUTES.astype("m8[m]")
SIX_HOURS = np.timedelta64(6, "h"), pd.Timedelta("6h"), datetime.timedelta(hours=6)

WITH_A_SCALE = {
    "select": lambda s: cd.finite.select(TIMES, 5, S.Gaussian(s)),
    "sample": lambda s: cd.finite.sample(KEY, TIMES, 5, S.Gaussian(s)),
    "Kernel": lambda s: cd.Kernel(Q.Points(TIMES), S.Matern(s)).similarity.scale,
    "a box": lambda s: cd.Kernel(Q.Uniform(TIMES[0], TIMES[-1]), S.Cauchy(s)).similarity.scale,
    "a call": lambda s: S.Gaussian(s)(TIMES[:3, None], TIMES[3:6, None]),
}


@pytest.mark.parametrize("entry", WITH_A_SCALE)
def test_a_duration_is_counted_in_the_datas_unit(entry):
    for duration in SIX_HOURS:
        np.testing.assert_allclose(
            WITH_A_SCALE[entry](duration), WITH_A_SCALE[entry](360), rtol=1e-5
        )


@pytest.mark.parametrize("duration", SIX_HOURS)
def test_a_duration_with_no_known_unit_is_refused(duration):
    for call in (
        lambda: P.Gauss(1e-5, duration),
        lambda: cd.finite.select(MINUTES, 5, S.Gaussian(duration)),
        lambda: cd.Kernel(Q.Uniform(0.0, 1.0), S.Matern(duration)),
        lambda: cd.KDPP(cd.Kernel(Q.Uniform(0.0, 1.0), S.Warped(S.Matern(duration), abs)), 2),
    ):
        with pytest.raises(ValueError, match="no unit of time is known"):
            call()


def grid(x=(0.5, 1.5, 2.5, 3.5), **attributes):
    values = np.arange(1, 9, dtype="i2").reshape(2, 4)
    return xr.DataArray(values, coords={"y": [1.5, 0.5], "x": list(x)}, attrs=attributes)


GRIDDED = {
    "Raster": lambda g, high=(4, 2): P.Raster(g, [0, 0], high),
    "from_transform": lambda g, high=(4, 2): P.Raster.from_transform(
        g, (high[0] / 4, 0, 0, 0, -1, 2)
    ),
    "Image": lambda g, high=(4, 2): Q.Image(g, [0, 0], high),
    "from_mask": lambda g, high=(4, 2): P.Window.from_mask(g.copy(data=g.values > 2), [0, 0], high),
}


@pytest.mark.parametrize("entry", GRIDDED)
def test_a_grids_labels_and_system_are_checked(entry):
    build = GRIDDED[entry]
    build(grid())
    for wrong in (lambda: build(grid((1, 3, 10, 28)), (30, 2)), lambda: build(grid(), (400, 2))):
        with pytest.raises(ValueError, match="has labels from"):
            wrong()
    with pytest.raises(ValueError, match="is in degrees"):
        build(grid(crs="EPSG:4326"))


@pytest.mark.parametrize("entry", ["Raster", "from_transform"])
def test_a_raster_has_the_labelled_cells_and_their_decoded_values(entry):
    places = [[0.5, 1.5], [3.5, 0.5]]
    for form in (
        grid(),
        grid().T,
        grid().sortby("y"),
        grid() if entry == "Raster" else grid().expand_dims("band"),
    ):
        assert GRIDDED[entry](form)(places).tolist() == [1, 8]
    assert GRIDDED[entry](grid(scale_factor=0.5, add_offset=10))(places).tolist() == [10.5, 14]
    for name in ("_FillValue", "missing_value", "nodata"):
        raster = GRIDDED[entry](grid(**{name: 8}))
        with pytest.raises(ValueError, match="with no masked cell"):
            P.Process(P.Gauss(1, 0.01), P.Window.box([0, 0], [4, 2]), raster)


def test_a_transform_follows_the_names_of_unlabelled_axes():
    raster = GRIDDED["from_transform"](grid().drop_vars(["x", "y"]).T)
    assert raster([[0.5, 1.5], [3.5, 0.5]]).tolist() == [1, 8]


def test_a_labelled_axis_of_points_is_read_as_a_frames_columns():
    window, rows = P.Window.box([0, 0], [10, 1]), np.array([[0.5, 7.0], [0.2, 3.0]])
    points = xr.DataArray(rows, dims=("tree", "axis"), coords={"axis": ["y", "x"]})
    for form in (points, points.T, points.expand_dims("plot")):
        assert window.contains(form).all()
    corners = points.min("tree"), points.max("tree")
    assert P.Window.box(*corners).high == (7, 0.5)


def polygon(x, y, width, height):
    ring = [[x, y], [x + width, y], [x + width, y + height], [x, y + height], [x, y]]
    return {"type": "Polygon", "coordinates": [ring]}


def test_geojson_with_no_crs_is_in_degrees_unless_it_lies_at_the_origin():
    oslo, plot = polygon(10, 60, 0.2, 0.1), polygon(0, 0, 20, 10)
    trees = {"type": "MultiPoint", "coordinates": [[10.1, 60.05], [10.15, 60.02]]}
    for call in (
        lambda: P.Window(oslo),
        lambda: P.Window(json.dumps({"type": "Feature", "geometry": oslo})),
        lambda: P.Window.box([10, 60], [10.2, 60.1]).contains(trees),
        lambda: Q.Points(trees),
    ):
        with pytest.raises(ValueError, match=r"is in degrees.*planar"):
            call()
    assert P.Window(oslo | {"crs": "planar"}).contains(trees).all()
    assert P.Window(plot).contains({"type": "MultiPoint", "coordinates": [[18, 9], [19, 8]]}).all()
    features = [{"type": "Feature", "geometry": g} for g in (None, plot)]
    assert P.Window({"type": "FeatureCollection", "features": features}).area == 200


@pytest.mark.parametrize("count", [127, 200, 5000])
def test_one_nan_is_found_among_any_number_of_rows(count):
    rows = np.random.default_rng(0).normal(size=(count, 32)).astype(np.float32)
    rows[70, 3] = np.nan
    for call in (Q.Points, lambda y: cd.finite.sample(KEY, y, 3), lambda y: cd.finite.select(y, 3)):
        for form in (rows, jax.numpy.asarray(rows)):
            with pytest.raises(ValueError, match="row 70"):
                call(form)
