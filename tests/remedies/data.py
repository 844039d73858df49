"""Messages about users' data: maps, tables, diagnostics and plots, each with its remedies."""

import json

import geopandas
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import shapely
import xarray

import contdpp_jax as cd
from tests.remedies.inputs import TRIANGLE, instead, mend, outside_jit
from tests.remedies.routes import KEY, X, gaussian

P, D = cd.spatial, cd.diagnostics
SQUARE = P.Window.box([0, 0], [1, 1])
MODEL = P.Gauss(20.0, 0.05)
TREES = (np.argwhere(np.ones((4, 4))) + np.random.default_rng(0).uniform(0.2, 0.8, (16, 2))) / 4
TWICE = np.concatenate([TREES, TREES[:1]])
TABLE = np.random.default_rng(0).normal(size=(40, 2)) + 6 * (np.arange(40) % 2)[:, None]
WIDE = np.random.default_rng(0).normal(size=(200, 60))
BOW = [[0, 0], [1, 1], [1, 0], [0, 1]]
GRID = np.array([[1.0, 2.0], [2.0, 3.0]])
SHAPE = json.dumps(shapely.Polygon(TRIANGLE).__geo_interface__)
IN_DEGREES = geopandas.GeoSeries([shapely.box(5, 50, 5.01, 50.01)], crs=4326)
LABELLED = xarray.DataArray([1.0, 2.0], coords={"x": [5.0, 6.0]})
IN_METRES = IN_DEGREES.to_crs(25831)
NAMED = pd.DataFrame(TABLE, columns=list("ab"))
SHUFFLED = NAMED["a"].abs()[::-1]
CLUSTER = np.linspace(0, 1, 3000)
DAYS = np.arange(40).astype("datetime64[D]")
STRIPS = shapely.MultiPolygon([shapely.box(i / 20, 0, (i + 0.95) / 20, 1) for i in range(20)])


def area(geometry):
    return P.Window(geometry).area


def ripley(points=TREES, window=SQUARE, radii=(0.2,)):
    return P.ripley_k(points, window, radii)


def fitted(points=TREES, **options):
    return P.fit(points, SQUARE, **options).log_likelihood


def forest(model=MODEL, window=SQUARE, trend=None, **options):
    return P.Process(model, window, trend, **options)


def envelope(points=TREES, **options):
    return P.envelope(KEY, forest(), points, num_samples=19, **options).p_value


def mixture(data=TABLE, num_draws=8, key=KEY, **options):
    model = cd.RepulsiveMixture(**{"num_components": 2} | options)
    return model.fit(key, data, num_chains=1, num_draws=num_draws, burn_in=200)


def perturbed(data=TABLE, k=3, **options):
    return cd.diverse_perturbations(KEY, data, jnp.zeros(data.shape[1]), k, **options)


def plotted(plot, *arguments):
    return plot(*arguments).get_xlim()


MAPS = {
    "Got text that is not JSON": mend(area, "plot.geojson", SHAPE),
    "which has no area": mend(area, shapely.LineString(TRIANGLE), shapely.Polygon(TRIANGLE)),
    "A hole must lie inside": mend(
        lambda at: area([4 * np.array(TRIANGLE), at + np.array(TRIANGLE)]), 1.8, 0.5
    ),
    "For a box use Window.box": mend(
        lambda build: build([0, 0], [1, 1]).area, lambda *c: P.Window(list(c)), P.Window.box
    ),
    "Put the vertices in order": mend(
        area, BOW, np.array(BOW)[[0, 2, 1, 3]], shapely.make_valid(shapely.Polygon(BOW))
    ),
    "is in degrees of longitude": mend(
        area, IN_DEGREES, IN_DEGREES.to_crs(IN_DEGREES.estimate_utm_crs())
    ),
    "Fill it with shapely.Polygon": mend(
        area, shapely.LinearRing(TRIANGLE), shapely.Polygon(shapely.LinearRing(TRIANGLE))
    ),
    "like what it goes with": mend(
        lambda points: P.Window(IN_METRES).contains(points),
        IN_METRES.centroid.to_crs(23031),
        IN_METRES.centroid.to_crs(23031).to_crs("EPSG:25831"),
    ),
    'say so with a member "crs"': mend(
        area, IN_DEGREES.__geo_interface__, IN_DEGREES.__geo_interface__ | {"crs": "planar"}
    ),
    "no unit of time is known for it here": mend(
        lambda alpha: P.Gauss(1e-5, alpha).alpha,
        np.timedelta64(2, "h"),
        np.timedelta64(2, "h") / np.timedelta64(1, "m"),
    ),
    "To ignore the labels, pass the grid's .values": mend(
        lambda grid: P.Raster(grid, 0, 1).values, LABELLED, LABELLED.values
    ),
    "seems to be in degrees": mend(
        lambda names: ripley(pd.DataFrame(TREES, columns=names)), ["lon", "lat"], ["x", "y"]
    ),
    "runs along gaps narrower than": mend(
        lambda geometry: P.empty_space([[0.52, 0.5]], P.Window(geometry), [0.1]),
        STRIPS,
        STRIPS.buffer(0.009).buffer(-0.009),
    ),
    "Give the outer corners of the grid": mend(
        lambda at: forest(trend=P.Raster(GRID, at, 1 - at)).expected_size(), 0.25, 0
    ),
    "Pass one band": mend(
        lambda cells: P.Raster.from_transform(cells, (1, 0, 0, 0, -1, 2)).values, [GRID] * 3, GRID
    ),
    "must be an upright affine transform": mend(
        lambda transform: P.Raster.from_transform(GRID, transform).values,
        (0, 1, 0, 2, 0, -1),
        (1, 0, 0, 0, -1, 2),
    ),
    "that hold the coordinates": mend(
        lambda names: ripley(pd.DataFrame(np.c_[TREES, TREES[:, 0]], columns=list(names))),
        "abc",
        "xyc",
    ),
    "has a missing or empty geometry": mend(
        lambda more: ripley(geopandas.GeoSeries([*shapely.points(TREES), *more])), [None], []
    ),
    "Take its centroid": mend(
        lambda take: ripley(take(geopandas.GeoSeries(shapely.points(TREES)).buffer(0.01))),
        lambda layer: layer,
        lambda layer: layer.centroid,
    ),
    "Drop them with window.contains": mend(
        ripley, 1.2 * TREES, 1.2 * TREES[np.asarray(SQUARE.contains(1.2 * TREES))]
    ),
    "duplicate points, which a DPP never makes": mend(fitted, TWICE, TREES),
    "Compare it, as in mask > 0": mend(
        lambda mask: P.Window.from_mask(mask, [0, 0], [1, 1]).area, GRID, GRID > 0
    ),
    "Wrap a polygon in Window": mend(lambda w: ripley(TREES / 2, w), TRIANGLE, P.Window(TRIANGLE)),
    "its corners cannot be traced": outside_jit(lambda high: P.Window.box(0, high).area, 1.0),
    "covariates must map names": mend(
        lambda c: fitted(covariates=c), GRID, {"h": P.Raster(GRID, 0, 1)}
    ),
    "so its coefficient cannot be found": mend(
        lambda c: fitted(covariates=c), {"h": lambda x: 1.0}, {}
    ),
    "It must have a value throughout": mend(
        lambda gap: fitted(covariates={"h": lambda x: jnp.where(x[0] > 0.9, gap, x[0])}),
        np.nan,
        0.9,
    ),
    "must be a function of one point, got": mend(
        lambda trend: forest(trend=trend).expected_size(),
        GRID,
        P.Raster(GRID / 3, 0, 1),
    ),
    "envelope ranks its curves": outside_jit(envelope, TREES),
    "Test each alone": mend(envelope, np.stack([TREES] * 2), TREES),
    "Pass radii at which it is defined": mend(
        lambda r: envelope(statistic=lambda *a: P.ripley_k(*a) / (a[2] < 0.25), radii=[0.1, r]),
        0.3,
        0.2,
    ),
    "spatial.fit searches on the host": mend(
        lambda f: jax.jit(f)(TREES), fitted, forest().log_prob
    ),
    "The likelihood would have to resolve": mend(
        lambda side: forest(window=P.Window.box([0, 0], [side] * 2)).log_prob(TREES), 1e3, 1
    ),
    "A larger one is nearly Bessel": instead(
        lambda: P.PowerExp(20.0, 0.05, 30), lambda: P.Bessel(20.0, 0.05, 0)
    ),
    "Free alpha, or drop near duplicates": mend(
        lambda x: fitted(x, fixed={"alpha": 0.1}),
        np.concatenate([TREES, TREES[:1] + 1e-7 * np.arange(1, 6)[:, None]]),
        TREES,
    ),
    "is past the existence limit at the": (
        lambda: fitted(fixed={"alpha": 1.0, "intensity": 16.0}),
        lambda m: fitted(fixed={"alpha": 0.999 * float(m.split()[-1][:-1]), "intensity": 16.0}),
    ),
    "no DPP repels so strongly": (
        lambda: forest(P.Gauss(20.0, 1.0)),
        lambda m: forest(P.Gauss(20.0, 0.999 * float(m.split()[-1][:-1]))).expected_size(),
    ),
    "through a spatial draw": mend(
        lambda f: jax.grad(lambda alpha: f(forest(P.Gauss(20.0, alpha))))(0.05),
        lambda process: process.sample(KEY).points.sum(),
        lambda process: process.log_prob(jax.lax.stop_gradient(process).sample(KEY)),
    ),
    "float32 would round draws": mend(
        lambda at: jax.jit(forest(window=P.Window.box([at] * 2, [at + 1] * 2)).sample)(KEY), 1e7, 0
    ),
    "simulate gives arrays of varying size": mend(
        lambda f: jax.jit(f)(KEY), forest().simulate, forest().sample
    ),
    "log_prob is NaN": mend(
        lambda there: forest(
            trend=lambda x: jnp.where(abs(x[0] - TREES[0, 0]) < 1e-6, there, 1.0)
        ).log_prob(TREES),
        -1.0,
        1.0,
    ),
    "A draw would need room": mend(lambda n: forest(P.Gauss(n, 1e-4)).sample(KEY), 1e7, 20.0),
    "correlation reaches too far": mend(
        lambda case: forest(case[0], P.Window.box(0, case[1])).sample(KEY),
        (P.Bessel(1.0, 0.2, 0), 5000),
        (P.Bessel(1.0, 0.2, 4), 5000),
        (P.Bessel(1.0, 0.01, 0), 5000),
        (P.Bessel(1.0, 0.2, 0), 300),
    ),
    "lie within a few spacings of each other": mend(
        lambda case: forest(P.Gauss(*case[:2]), P.Window.box(0, case[2])).log_prob(CLUSTER),
        (3.0, 1e-5, 1000),
        (3000.0, 1e-5, 1),
    ),
    "far sparser than the one": mend(
        lambda most: cd.checked(
            jax.jit(lambda rate: forest(P.Gauss(rate, 0.02), max_points=most).sample(KEY))
        )(500.0),
        20_000,
        704,
    ),
    "spacings long, where float32": outside_jit(
        lambda key: forest(P.Gauss(1.0, 0.1), P.Window.box(0, 5000)).sample(key), KEY
    ),
    "trend must be finite": mend(
        lambda least: forest(trend=lambda x: x[0] + least).expected_size(), -0.5, 0.0
    ),
    "The window cannot hold pairs": mend(lambda r: ripley(radii=[r]), 2.0, 0.2),
}

TABLES = {
    "relabels on the host": outside_jit(lambda key: mixture(key=key).means, KEY),
    "is constant, so it has no density": mend(
        lambda x: mixture(x).means, np.c_[TABLE, np.ones(40)], TABLE
    ),
    "clustering searches on the host": mend(
        lambda name: jax.jit(getattr(mixture(), name))(TABLE), "clustering", "predict"
    ),
    "Diagnostics need at least 4": mend(lambda n: mixture(num_draws=n).diagnostics(), 2, 8),
    "each once. Rename them": mend(
        lambda x: D.coverage(NAMED, x, [1.0]),
        NAMED.set_axis(list("ac"), axis=1),
        NAMED,
        NAMED.to_numpy(),
    ),
    "but in another order": mend(
        lambda weights: cd.finite.select(NAMED, 2, weights=weights),
        SHUFFLED,
        SHUFFLED.loc[NAMED.index],
        SHUFFLED.to_numpy(),
    ),
    "which is no fixed number of": mend(
        lambda radius: D.coverage(DAYS, DAYS[:1], [radius]),
        np.timedelta64(1, "M"),
        np.timedelta64(30, "D"),
    ),
    "The cap on components binds": mend(
        lambda n: mixture(num_components=None, max_components=n).means[..., 0, :], 2, 32
    ),
    "The prior outweighs the data": mend(
        lambda scale: (
            mixture(TABLE + 500 * (TABLE > 3), variance_scale=scale, repulsion="learn").means
        ),
        1.0,
        "learn",
    ),
    "but data varies in only": mend(lambda n: perturbed(components=n), 3, 2),
    "have next to no repulsion": mend(lambda n: perturbed(WIDE, components=n), None, 4),
    "is standardised in float64 on the host": outside_jit(perturbed, TABLE),
    "Keep an axis of length 1": mend(
        D.split_rhat, TABLE.reshape(20, 2, 2), TABLE.reshape(1, 20, 2, 2)
    ),
    "This measure follows labelled points": mend(
        lambda f: f(cd.run_chains(KEY, cd.BirthDeath(gaussian(0.5, 2.0), 16), num_draws=6)),
        D.average_movement,
        D.split_rhat,
    ),
    "edges reach beyond the window": mend(
        lambda end: D.pair_correlation(np.stack([TREES] * 2), SQUARE, [0.1, end]), 2.0, 0.3
    ),
    "points lie outside the window. Widen it": mend(
        lambda high: D.pair_correlation(
            np.stack([TREES] * 2), cd.quality.Uniform([0, 0], high), [0.1, 0.3]
        ),
        0.5,
        1.0,
    ),
    "Index one set": mend(lambda x: plotted(cd.plot.points, x), np.stack([X] * 2), X),
    "Index one.": mend(
        lambda x: plotted(cd.plot.window, SQUARE, x),
        np.stack([TREES] * 2),
        TREES,
    ),
}

ROWS = MAPS | TABLES
