"""Values from the real packages for units, rasters and columnar tables."""

import jax
import numpy as np
import pint
import polars as pl
import pyarrow as pa
import pytest
import rioxarray  # noqa: F401
from astropy import units
from astropy.table import Table

import contdpp_jax as cd
from tests.choosing.test_embeddings import assert_read_as
from tests.reading.test_metadata import GRIDDED, grid

P, Q, S = cd.spatial, cd.quality, cd.similarity
X, WINDOW = np.random.default_rng(0).uniform(size=(20, 2)), P.Window.box([0, 0], [1, 1])
KERNEL = cd.Kernel(Q.Uniform([0, 0], 1.0), S.Gaussian(0.05))

ENTRIES = {
    "points": lambda m: P.ripley_k(X * m, WINDOW, [0.1]),
    "radii": lambda m: P.ripley_k(X, WINDOW, np.array([0.1, 0.2]) * m),
    "a list of radii": lambda m: P.ripley_k(X, WINDOW, [0.1 * m, 0.2 * m]),
    "columns": lambda m: WINDOW.contains({"x": X[:, 0] * m, "y": X[:, 1] * m}),
    "a list of patterns": lambda m: cd.log_likelihood(KERNEL, [X * m, X[:4] * m]),
    "a corner": lambda m: P.Window.box([0, 0], np.ones(2) * m),
    "a ring": lambda m: P.Window(X[:3] * m),
    "a raster": lambda m: P.Raster(X * m, 0, 1),
    "a band": lambda m: P.Raster.from_transform(X * m, (1, 0, 0, 0, -1, 0)),
    "an image": lambda m: Q.Image(X * m, 0, 1),
    "a model": lambda m: P.Gauss(10, 0.1 * m),
    "a scale": lambda m: S.Matern(0.1 * m),
    "a location": lambda m: Q.Gaussian(X[0] * m, 1.0),
    "items": lambda m: cd.finite.select(X * m, 3),
    "a mixture": lambda m: cd.RepulsiveMixture(2).fit(jax.random.key(0), X * m),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("metre", [units.m, pint.UnitRegistry().m], ids=["astropy", "pint"])
def test_a_unit_is_refused(entry, metre):
    with pytest.raises(ValueError, match="Strip the units"):
        ENTRIES[entry](metre)


def test_stripped_values_are_taken():
    for radii in ((10 * units.cm).to_value("m"), (10 * pint.UnitRegistry().cm).m_as("m")):
        assert P.ripley_k(X, WINDOW, [radii]) == P.ripley_k(X, WINDOW, [0.1])


@pytest.mark.parametrize("entry", GRIDDED)
def test_rioxarrays_degrees_are_refused(entry):
    GRIDDED[entry](grid().rio.write_crs(25830))
    with pytest.raises(ValueError, match="is in degrees"):
        GRIDDED[entry](grid().rio.write_crs(4326))


def test_rioxarrays_missing_cells_are_refused_by_a_fit():
    band = grid().rio.write_nodata(8)
    raster = P.Raster.from_transform(band, band.rio.transform())
    with pytest.raises(ValueError, match="is missing"):
        P.fit(X * [4, 2], P.Window.box([0, 0], [4, 2]), covariates={"height": raster})


def test_a_struct_is_read_by_its_names():
    records = [{"y": 0.5, "x": 7.0}, {"y": 0.2, "x": 3.0}]
    for points in (pl.Series(records), pa.array(records), pa.chunked_array([pa.array(records)])):
        assert P.Window.box([0, 0], [10, 1]).contains(points).all()


def test_a_table_whose_one_column_holds_the_vectors():
    rows = np.random.default_rng(0).normal(size=(40, 24))
    columns = {"embedding": rows.tolist()}
    for table in (pl.DataFrame(columns), pl.DataFrame({"embedding": rows}), pa.table(columns)):
        assert_read_as(table, rows)


@pytest.mark.parametrize(
    "table",
    [pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch, Table],
    ids=["polars", "lazy", "arrow", "records", "astropy"],
)
def test_any_data_frame_is_read_by_its_names(table):
    frame = table({"height": X[:, 0] + 5, "y": X[:, 1], "x": X[:, 0]})
    assert P.ripley_k(frame, WINDOW, [0.2]) == P.ripley_k(X, WINDOW, [0.2])
    assert cd.log_likelihood(KERNEL, [frame, frame]) == cd.log_likelihood(KERNEL, [X, X])
