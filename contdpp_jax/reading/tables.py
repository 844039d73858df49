"""The one reader of tables and rows.

Plain arrays pass through untouched. Other data says what its numbers mean, by column names, a unit
of time or a coordinate system, and a ``Header`` records that. Data that will be compared with
earlier data is read ``like`` the earlier header. Its columns are then put in the same order, its
times are counted in the same unit, and its coordinate system must agree.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from contdpp_jax.plumbing.checks import as_data, as_numpy, densified, is_traced, refuse_masked
from contdpp_jax.plumbing.metadata import refuse_units
from contdpp_jax.reading import times
from contdpp_jax.reading.layers import is_layer, rows_of_layer
from contdpp_jax.reading.names import (
    AXES,
    are_related,
    coordinate_columns,
    matching_columns,
    named_axes,
)
from contdpp_jax.reading.systems import System, is_geojson, refuse_degrees, system_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Header:
    """What the numbers of a table mean, as far as the table says. It is a pytree with no leaves.

    Attributes:
        names: The names of the columns, in order.
        time_unit: NumPy's name for the unit in which dates and durations are counted.
        system: The coordinate reference system of a map layer.
        is_binding: Whether a later table with names must have these ``names``. If not, a table
            whose names are unrelated to them is read as if this header had none.
        is_planar: Whether points go with a window whose numbers cannot be degrees.
    """

    names: tuple[str, ...] | None = None
    time_unit: str | None = None
    system: System | None = None
    is_binding: bool = True
    is_planar: bool = False


BLANK = Header()
"""The header of data that says nothing about its numbers."""


class _Chosen:
    """The chosen columns of a table, which NumPy reads as an ``(n, d)`` array.

    It keeps their names in ``columns``, so that a later check can name a faulty one.
    """

    def __init__(self, columns: tuple[str, ...], values: np.ndarray) -> None:
        self.columns = columns
        self._values = values

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self._values, dtype)


def read(value: Any, name: str, like: Header = BLANK, dim: int | None = None) -> tuple[Any, Header]:
    """Turn a user's data into something that NumPy reads correctly.

    Args:
        value: An array, a table, a map layer, dates or durations, or a list of those.
        name: What an error message calls ``value``.
        like: The header to agree with. Named columns are put in the order of ``like.names``. Times
            are counted in ``like.time_unit``, or in their own unit if that is None.
        dim: How many coordinate columns to choose, if ``like`` has no names. With None, every
            column is kept.

    Returns:
        The data, not yet checked for shape or finiteness, and ``like`` with its gaps filled in from
        the data.
    """
    refuse_units(value, name)
    value = densified(value)
    if _is_plain(value):
        return value, like
    if is_layer(value):
        return _read_layer(value, name, like, dim)
    if (table := _columns(value, dim)) is not None:
        return _read_columns(*table, name, like, dim)
    if isinstance(value, list | tuple) and any(map(_is_collection, value)):
        items = []
        for i, item in enumerate(value):
            item, like = read(item, f"{name}[{i}]", like, dim)
            items.append(item)
        return items, like
    if is_traced(value) or (dates := times.as_times(value)) is None:
        return value, like
    refuse_masked(value, name)
    like = dataclasses.replace(like, time_unit=like.time_unit or times.unit_of(dates))
    return times.counted(dates, str(like.time_unit), name), like


def _is_plain(value: Any) -> bool:
    """Whether ``value`` has no names, times or geometry, and so passes through as it is."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return value is None or isinstance(value, jax.Array | int | float | str)


def _is_collection(item: Any) -> bool:
    """Whether an item of a list is itself a table, a layer, or an array that is not plain."""
    if isinstance(item, list | tuple):
        return bool(item) and not _is_plain(item[0])
    is_array = getattr(item, "ndim", 0) > 0 or hasattr(type(item), "columns")
    return not _is_plain(item) and (is_array or isinstance(item, Mapping) or is_layer(item))


def _read_layer(layer: Any, name: str, like: Header, dim: int | None) -> tuple[Any, Header]:
    """Read a map layer as a table whose columns are named after the axes."""
    like = dataclasses.replace(like, system=system_of(layer, name, like.system))
    rows = rows_of_layer(layer, len(like.names) if like.names else dim, name)
    if like.system is None and not like.is_planar and is_geojson(layer):
        refuse_degrees(rows, name)
    return _read_columns(AXES[: rows.shape[1]], list(rows.T), name, like, None)


def _columns(value: Any, dim: int | None) -> tuple[tuple[str, ...], list[Any]] | None:
    """Return the names and the columns of a table, or None if ``value`` is no table with names.

    Columns that are only numbered from 0 do not count as named, unless ``dim`` calls for a
    different number of columns.
    """
    if isinstance(value, Mapping):
        is_table = all(np.ndim(column) <= 1 for column in value.values())
        return (tuple(map(str, value)), list(value.values())) if is_table and value else None
    if hasattr(value, "coords"):
        return _labelled_columns(value)
    if str(getattr(value, "type", getattr(value, "dtype", ""))).lower().startswith("struct"):
        value = value.to_pylist() if hasattr(value, "to_pylist") else value.to_list()
    if isinstance(value, list | tuple):
        # A list of records is a table. But in one dimension a pandas series is a pattern.
        first = _fields(value[0]) if value else None
        if not first or (dim == 1 and hasattr(value[0], "iloc")):
            return None
        rows = [_fields(row) or {} for row in value]
        if any(row.keys() != first.keys() for row in rows):
            return None
        return _columns({key: [row[key] for row in rows] for key in first}, dim)
    if hasattr(value, "iloc") and hasattr(value, "columns"):
        # Narwhals refuses the repeated names that pandas allows, and does not know Astropy.
        names = list(value.columns)
        is_unnamed = names == list(range(len(names))) and dim in (None, len(names))
        return None if is_unnamed else (tuple(map(str, names)), [c for _, c in value.items()])
    import narwhals

    if isinstance(frame := narwhals.from_native(value, pass_through=True), narwhals.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, narwhals.DataFrame):
        return tuple(frame.columns), [column.to_native() for column in frame.iter_columns()]
    # A NumPy record array, or a batch of Arrow records.
    labels = getattr(getattr(value, "dtype", None), "names", getattr(value, "column_names", None))
    return None if labels is None else (tuple(labels), [value[label] for label in labels])


def _labelled_columns(array: Any) -> tuple[tuple[str, ...], list[Any]] | None:
    """Return the columns of an xarray array, along an axis whose labels are names.

    That is the last axis, or any other whose labels name the axes of a map.
    """
    for axis in reversed(array.dims if array.ndim > 1 else ()):
        labels = array[axis].values.tolist()
        are_names = labels and all(isinstance(label, str) for label in labels)
        if are_names and (axis == array.dims[-1] or named_axes(labels, min(len(labels), 2))):
            return tuple(labels), list(array.transpose(axis, ...).values)
    return None


def _fields(row: Any) -> dict[str, Any] | None:
    """Return the entries of one row with names, or None if ``row`` is not such a row.

    The row may be a dictionary, a named tuple or a pandas series, and its entries must be scalars.
    """
    if hasattr(row, "_asdict"):
        row = row._asdict()
    if hasattr(row, "to_series") and hasattr(row, "coords") and row.ndim == 1:
        row = row.to_series()
    if not (isinstance(row, Mapping) or (hasattr(row, "iloc") and getattr(row, "ndim", 2) == 1)):
        return None
    if not all(isinstance(key, str) for key in row.keys()):  # noqa: SIM118
        return None
    fields = dict(row.items())
    is_row = all(
        not isinstance(e, list | tuple) and not getattr(e, "ndim", 0) for e in fields.values()
    )
    return fields if is_row and len(fields) == len(row) else None


def _read_columns(
    names: tuple[str, ...], columns: list[Any], name: str, like: Header, dim: int | None
) -> tuple[Any, Header]:
    """Do the work of ``read`` for named columns: choose them, order them and count their times."""
    if len(columns) == 1 and _holds_vectors(columns[0]):
        return as_numpy(columns[0], name), like
    if like.names is not None and (like.is_binding or are_related(names, like.names)):
        indices = matching_columns(names, like.names, name)
    else:
        indices = list(range(len(names))) if dim is None else coordinate_columns(names, dim, name)
    names = tuple(names[i] for i in indices)
    columns = [columns[i] for i in indices]
    like = dataclasses.replace(like, names=like.names or names)
    if is_traced(columns):
        return jax.numpy.column_stack(columns), like
    refuse_units(columns, name)
    dates = [times.as_times(column) for column in columns]
    unit = like.time_unit or times.finest(times.unit_of(d) for d in dates if d is not None)
    arrays = []
    for label, column, timed in zip(names, columns, dates, strict=True):
        refuse_masked(column, f"{name}, in column {label},")
        numbers = column if timed is None else times.counted(timed, str(unit), name)
        arrays.append(np.atleast_1d(numbers))
    if len({len(array) for array in arrays}) > 1:
        raise ValueError(f"{name} has columns of unlike lengths, {[len(a) for a in arrays]}.")
    values = np.moveaxis(np.array(arrays), 0, -1) if arrays else np.zeros((0, 0))
    return _Chosen(names, values), dataclasses.replace(like, time_unit=unit)


def _holds_vectors(column: Any) -> bool:
    """Whether each cell of a table's column is a whole row, as an embedding is."""
    if is_traced(column):
        return False
    cells = np.asarray(column)
    return cells.ndim == 1 + (cells.dtype != object) and cells.size > 0 and np.ndim(cells[0]) == 1


def read_row(
    value: Any, name: str, like: Header = BLANK, dim: int | None = None
) -> tuple[Any, Header]:
    """Apply ``read`` to one point. Here a series or a dictionary of numbers is a row with names."""
    fields = _fields(value)
    if fields is None:
        return read(value, name, like, dim)
    row, like = read(fields, name, like, dim)
    return as_data(row, name).reshape(-1), like


def read_rows(*rows: Any, name: str, as_axes: bool = False) -> tuple[list[Any], Header]:
    """Read several rows, such as a box's corners, in one order and in their finest unit of time.

    The order is that of the first row with names. With ``as_axes``, x comes before y instead.

    Returns:
        The list of rows, and their common header, which is not binding.
    """
    headers = [read_row(row, name)[1] for row in rows]
    like = Header(time_unit=times.finest(h.time_unit for h in headers), is_binding=False)
    dim = max(len(header.names or ()) for header in headers) if as_axes else None
    found = []
    for row in rows:
        row, like = read_row(row, name, like, dim or None)
        found.append(row)
    return found, like


def by_names(rows: Any, names: tuple[str, ...], name: str) -> Any:
    """Return rows, or one row, with the columns in the order of ``names``.

    Data that uses none of those names is returned as it is.
    """
    is_named = set(names) & set(read_row(rows, name)[1].names or ())
    return read_row(rows, name, Header(names))[0] if is_named else rows


def as_distances(value: Any, name: str, like: Header) -> Any:
    """Return finite lengths by ``as_data``, with any durations in the time unit of ``like``."""
    return as_data(read(value, name, Header(time_unit=like.time_unit))[0], name)


def as_table(
    data: Any, name: str, like: Header = BLANK, columns: int | None = None
) -> tuple[np.ndarray, Header]:
    """Return concrete data as finite float64 rows ``(n, d)``, and their header.

    A vector is read as one column. If ``columns`` is given, d must equal it.
    """
    if is_traced(data):
        raise ValueError(
            f"{name} is standardised in float64 on the host, so it cannot be traced. Call "
            "this outside jit."
        )
    data, header = read(data, name, like)
    table = as_data(data, name)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] != (columns or max(table.shape[1], 1)):
        raise ValueError(
            f"{name} must have shape (n, {columns or 'd'}), one row a case; got {table.shape}."
        )
    return table, header


def rounding(data: Any, table: np.ndarray) -> np.ndarray:
    """For each column, the largest spread that rounding in the data's own type could explain.

    ``data`` is the user's value, and ``table`` is what ``as_table`` made of it.
    """
    return 2 * epsilon_of(read(data, "data")[0]) * np.abs(table).max(0, initial=0)


def epsilon_of(value: Any) -> float:
    """The machine epsilon of the type of ``value``, a result of ``read``.

    For a list it is the largest among the items. A type that is not a float counts as float64.
    """
    if isinstance(value, list | tuple):
        parts = [part for part in value if not isinstance(part, float | int)]
        return max(map(epsilon_of, parts), default=float(np.finfo(float).eps))
    dtype: Any = value.dtype if isinstance(value, jax.Array) else np.asarray(value).dtype
    return float(np.finfo(dtype if dtype.kind == "f" else float).eps)


def refuse_reordered(values: Any, table: Any, name: str) -> None:
    """Raise ``ValueError`` if a pandas series has the row labels of ``table`` in another order.

    The user could then mean its values to match the rows either by label or by position.
    """
    if not (hasattr(values, "iloc") and hasattr(table, "iloc")) or values.index.equals(table.index):
        return
    if len(values) == len(table) and values.index.isin(table.index).all():
        raise ValueError(
            f"{name} has the labels of the rows, but in another order. Pass "
            f"{name}.loc[rows.index] to match them by label, or {name}.to_numpy() by position."
        )
