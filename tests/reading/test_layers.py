"""Map layers: stray parts, coordinate systems and slivers."""

import json
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import contdpp_jax as cd

P, D = cd.spatial, cd.diagnostics
PLOT = geopandas.GeoSeries([shapely.box(440_000, 4_470_000, 441_000, 4_471_000)], crs=25830)
PLACES = np.array([440_300, 4_470_300]) + np.random.default_rng(0).uniform(0, 400, (12, 2))
TREES = geopandas.GeoDataFrame({"kind": ["oak"] * 12}, geometry=shapely.points(PLACES), crs=25830)
SPIKED = shapely.make_valid(
    shapely.Polygon([(0, 0), (10, 0), (10, 10), (15, 15), (10, 10), (0, 10)])
)


def declaring(layer, system):
    return layer.__geo_interface__ | {"crs": {"type": "name", "properties": {"name": system}}}


def test_stray_lines_and_points_among_polygons_are_ignored():
    assert SPIKED.geom_type == "GeometryCollection"
    dated = geopandas.GeoDataFrame({"when": [pd.Timestamp(0)]}, geometry=[SPIKED])
    forms = SPIKED, shapely.to_geojson(SPIKED), [SPIKED, shapely.Point(50, 50)], dated
    assert [(P.Window(form).area, P.Window(form).high) for form in forms] == [(100, (10, 10))] * 4
    with pytest.raises(ValueError, match="It holds a LineString, which has no area"):
        P.Window(SPIKED.geoms[1])


ENTRIES = {
    "contains": lambda x: P.Window(PLOT).contains(x),
    "ripley_k": lambda x: P.ripley_k(x, P.Window(PLOT), [100]),
    "a list": lambda x: P.ripley_k(
        [TREES, x], P.Window.box(*PLOT.total_bounds.reshape(2, 2)), [99]
    ),
    "pair_correlation": lambda x: D.pair_correlation(x, P.Window(PLOT), [0, 100]).value,
    "coverage": lambda x: D.coverage(TREES, x, [1]),
    "select": lambda x: cd.finite.select(TREES.buffer(9).translate(50).centroid, 2, given=x),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_points_must_be_in_the_system_of_what_they_go_with(entry):
    call, older = ENTRIES[entry], TREES.to_crs(23030)
    respelled = TREES.set_crs(TREES.crs.to_wkt("WKT1_ESRI"), allow_override=True)
    for same in (TREES, respelled, declaring(TREES, "urn:ogc:def:crs:EPSG::25830")):
        np.testing.assert_array_equal(call(same), call(PLACES))
    for other in (older, older.geometry.values, declaring(older, "EPSG:23030")):
        with pytest.raises(ValueError, match=r"EPSG:23030, but must be in EPSG:25830"):
            call(other)
    for degrees in (TREES.to_crs(4326), declaring(TREES.to_crs(4326), "OGC:CRS84")):
        with pytest.raises(ValueError, match="is in degrees"):
            call(degrees)


@pytest.mark.parametrize("has_pyproj", [True, False])
def test_a_window_in_degrees_is_refused_however_it_says_so(has_pyproj, monkeypatch):
    layer = PLOT.to_crs(4326)
    declared = declaring(layer, "urn:ogc:def:crs:OGC:1.3:CRS84")
    older, planar = (declaring(PLOT, f"urn:ogc:def:crs:EPSG::{code}") for code in (23030, 25830))
    forms = [declared, json.dumps(declared), [declared], layer, [layer, layer], (PLOT, layer)]
    if not has_pyproj:
        monkeypatch.setitem(sys.modules, "pyproj", None)
    for form in forms if has_pyproj else forms[:3]:
        with pytest.raises(ValueError, match="geometry is in degrees"):
            P.Window(form)
    with pytest.raises(ValueError, match=r"EPSG:23030, but must be in EPSG:25830"):
        P.Window([planar, older])
    assert P.Window(planar).area == 1e6


def test_a_raster_must_be_in_the_windows_system():
    def size(crs):
        raster = P.Raster([[1.0]], *PLOT.total_bounds.reshape(2, 2), crs=crs)
        return P.Process(P.Gauss(1e-5, 10.0), P.Window(PLOT), raster).expected_size()

    assert size(25830) == pytest.approx(10)
    with pytest.raises(ValueError, match="trend is in the coordinate system EPSG:23030"):
        size("EPSG:23030")
    with pytest.raises(ValueError, match="is in degrees"):
        size(4326)


def strips(gap):
    return P.Window([shapely.box(i, 0, i + 5 - gap, 50) for i in range(0, 100, 5)])


def test_slivers_are_no_edge_and_wider_gaps_get_a_warning():
    lattice = 2.5 + 10 * np.argwhere(np.ones((10, 5)))
    window, whole = strips(0.001), P.Window.box([0, 0], [100, 50])
    assert window.area == pytest.approx(4999)
    assert P.nearest_neighbour(lattice, window, [9, 11]).tolist() == [0, 1]
    for summary, radii in ((P.empty_space, [3, 5, 8]), (P.ripley_k, [11, 15])):
        found, expected = (summary(lattice, w, radii) for w in (window, whole))
        np.testing.assert_allclose(found, expected, rtol=0.02)
    with pytest.warns(UserWarning, match=r"gaps narrower than 0.6.*buffer\(0.6\)"):
        P.nearest_neighbour(lattice, strips(0.2), [11])


@pytest.mark.exhaustive
def test_slivers_do_not_move_the_likelihood():
    model, whole = P.Gauss(0.01, 4.0), P.Window.box([0, 0], [100, 50])
    lattice = 2.5 + 10 * np.argwhere(np.ones((10, 5)))
    found, expected = (P.Process(model, w).log_prob(lattice) for w in (strips(0.001), whole))
    assert found == pytest.approx(float(expected), abs=0.1)
