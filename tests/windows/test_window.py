import json

import geopandas
import jax
import numpy as np
import pandas
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import contdpp_jax as cd
from contdpp_jax.windows.window import as_site

Window = cd.spatial.Window
ORIGIN = np.array([500000.0, 5200000.0])
SHELL = ORIGIN + np.array([[0, 0], [40, 0], [40, 30], [0, 30]])
HOLE = ORIGIN + np.array([[10, 10], [20, 10], [20, 20], [10, 20]])
ISLAND = ORIGIN + np.array([[50, 0], [60, 0], [60, 10], [50, 10]])
PARTS = [shapely.Polygon(SHELL, [HOLE]), shapely.Polygon(ISLAND)]
WHOLE = shapely.MultiPolygon(PARTS)
MASK = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1], [1, 1, 1], [0, 0, 0], [1, 0, 0]], bool)
PROBES = ORIGIN + np.array([[5, 5], [15, 15], [55, 5], [45, 5], [40, 30], [10, 12], [40.01, 5]])
INSIDE = [True, False, True, False, True, True, False]


@pytest.mark.parametrize(
    "build",
    [
        lambda: Window([SHELL, HOLE, ISLAND]),
        lambda: Window(
            [ISLAND[::-1].tolist(), pandas.DataFrame(HOLE), np.vstack([SHELL, SHELL[0]])]
        ),
        lambda: Window(WHOLE),
        lambda: Window(shapely.force_3d(WHOLE, 7)),
        lambda: Window(PARTS),
        lambda: Window(shapely.to_geojson(WHOLE)),
        lambda: Window(json.loads(geopandas.GeoSeries(PARTS).to_json())),
        lambda: Window(geopandas.GeoDataFrame({"plot": ["a", "b"]}, geometry=PARTS, crs=32632)),
        lambda: Window.from_mask(MASK, ORIGIN, ORIGIN + np.array([60, 30])),
    ],
)
def test_every_form_gives_the_same_window(build):
    window = build()
    assert window.area == pytest.approx(1200) and window.contains(PROBES).tolist() == INSIDE
    assert window.low == tuple(ORIGIN) and not jax.tree.leaves(window)
    moves = np.array([[0.1, 0.05], [0.6, -0.1]])
    exact = [WHOLE.intersection(shapely.affinity.translate(WHOLE, *60 * v)).area for v in moves]
    np.testing.assert_allclose(1200 * as_site(window).region.kept(moves), exact, rtol=1e-6)


def test_every_form_of_points():
    window, series = Window(WHOLE), geopandas.GeoSeries.from_xy(*PROBES.T)
    for points in (
        series,
        series.values,
        list(series),
        shapely.points(PROBES),
        shapely.MultiPoint(PROBES),
        geopandas.GeoDataFrame({"x": 0}, geometry=series, index=series.index),
        json.loads(series.to_json()),
        {"y": PROBES[:, 1], "x": PROBES[:, 0]},
        pandas.DataFrame(PROBES, columns=["east", "north"]),
    ):
        assert window.contains(points).tolist() == INSIDE
    assert window.contains(PROBES[0]) and not window.contains(tuple(PROBES[1]))
    near = Window([ring - ORIGIN for ring in (SHELL, HOLE, ISLAND)])
    assert jax.jit(jax.vmap(near.contains))(PROBES - ORIGIN).tolist() == INSIDE


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Window([[0, 0], [1, 1], [1, 0], [0, 1]]), "invalid polygon: Self-intersection"),
        (lambda: Window(shapely.Polygon(SHELL, [ISLAND])), "invalid polygon: Hole lies outside"),
        (lambda: Window([SHELL, SHELL + 5]), "rings 0 and 1 cross"),
        (lambda: Window([[0, 0], [1, 1]]), "n at least 3"),
        (lambda: Window([[0, 0], [1, np.nan], [1, 0]]), "NaN"),
        (lambda: Window(shapely.Polygon()), "empty"),
        (lambda: Window(shapely.LineString(SHELL)), "LineString"),
        (lambda: Window("plot.geojson"), "read a file first"),
        (lambda: Window(geopandas.GeoSeries([shapely.box(9, 47, 10, 48)], crs=4326)), "degrees"),
        (lambda: Window.box([0, 1], [1, 1]), "low must be below high"),
        (lambda: Window.box(0, np.ones(4)), "1 to 3 dimensions"),
        (lambda: Window.from_mask(np.zeros((2, 2)), 0, 1), "not empty"),
        (lambda: Window.from_mask([[0.3, 1]], 0, 1), "true and false"),
        (lambda: Window(WHOLE).contains(pandas.DataFrame(np.eye(3))), "Select the 2"),
        (lambda: Window(WHOLE).contains(geopandas.GeoSeries(PARTS)), "must hold points"),
        (lambda: Window(WHOLE).contains(geopandas.GeoSeries([shapely.Point(), None])), "missing"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@given(st.integers(0, 2**31), st.integers(3, 40))
def test_the_rule_and_the_cover_of_any_star(seed, corners):
    rng = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(corners) + 0.4 * rng.random(corners)) / corners
    ring = rng.uniform(0.05, 1, (corners, 1)) * np.stack([np.cos(angles), np.sin(angles)], 1)
    region = as_site(Window(ring @ rng.normal(size=(2, 2)))).region
    nodes, weights = region.rule(0.3, 3)
    assert (weights > 0).all() and region.contains(nodes, 1e-9).all()
    assert weights.sum() == pytest.approx(region.area, rel=1e-6)
    np.testing.assert_allclose(
        weights @ nodes / region.area, region.geometry.centroid.coords[0], atol=1e-6
    )
    cover = region.cover()
    inside = region.contains(cover.place(rng.random((4000, 2)), 0, np)[0])
    assert inside.mean() * cover.sides(0, np).prod() == pytest.approx(region.area, rel=0.25)
