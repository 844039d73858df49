"""The one reader of tables, rows and grids.

Plain arrays pass through untouched. Anything with names, dates or a coordinate system is lined up
with the ``Header`` of the data that it will be compared with.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from contdpp_jax.numerics.checks import as_data, is_traced, refuse_masked
from contdpp_jax.reading import times
from contdpp_jax.reading.layers import is_layer, rows_of_layer
from contdpp_jax.reading.names import (
    AXES,
    are_related,
    coordinate_columns,
    in_axis_order,
    matching_columns,
)
from contdpp_jax.reading.systems import System, system_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Header:
    """What the numbers of a table mean, as far as it says. This is a pytree with no leaves."""

    names: tuple[str, ...] | None = None
    time_unit: str | None = None
    system: System | None = None
    is_binding: bool = True  # If not, a table that has quite other names is taken in its own order.


BLANK = Header()


class _Chosen:
    """Some columns of a table. The checks name a faulty column by ``columns``."""

    def __init__(self, columns: tuple[str, ...], values: np.ndarray) -> None:
        self.columns, self._values = columns, values

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self._values, dtype)


def read(value: Any, name: str, like: Header = BLANK, dim: int | None = None) -> tuple[Any, Header]:
    """``value`` as something that NumPy reads rightly, and ``like`` with its gaps filled in.

    Named columns are put in the order of ``like.names``. If there are none and ``dim`` is given,
    the coordinates are chosen. Times are counted in ``like.time_unit``, or else in their own.
    """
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
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return value is None or isinstance(value, jax.Array | int | float | str)


def _is_collection(item: Any) -> bool:
    """Whether an item of a list is itself a table, a layer, or an array that is not plain."""
    if isinstance(item, list | tuple):
        return bool(item) and not _is_plain(item[0])
    is_array = getattr(item, "ndim", 0) > 0 or hasattr(item, "columns")
    return not _is_plain(item) and (is_array or isinstance(item, Mapping) or is_layer(item))


def _read_layer(layer: Any, name: str, like: Header, dim: int | None) -> tuple[Any, Header]:
    like = dataclasses.replace(like, system=system_of(layer, name, like.system))
    rows = rows_of_layer(layer, len(like.names) if like.names else dim, name)
    return _read_columns(AXES[: rows.shape[1]], list(rows.T), name, like, None)


def _columns(value: Any, dim: int | None) -> tuple[tuple[str, ...], list[Any]] | None:
    """The names and the columns of a table that has names. Numbered columns are not named."""
    if isinstance(value, Mapping):
        is_table = all(np.ndim(column) <= 1 for column in value.values())
        return (tuple(map(str, value)), list(value.values())) if is_table and value else None
    if isinstance(value, list | tuple):  # Of records. In one dimension a series is a pattern.
        first = _fields(value[0]) if value else None
        if not first or (dim == 1 and hasattr(value[0], "iloc")):
            return None
        rows = [_fields(row) or {} for row in value]
        if any(row.keys() != first.keys() for row in rows):
            return None
        return _columns({key: [row[key] for row in rows] for key in first}, dim)
    labels = getattr(getattr(value, "dtype", None), "names", None)
    labels = labels or getattr(value, "column_names", getattr(value, "columns", None))
    if labels is None or isinstance(value, _Chosen):
        return None
    if list(labels) == list(range(len(labels))) and dim in (None, len(labels)):
        return None
    if hasattr(value, "iloc"):  # Names may repeat in pandas.
        return tuple(map(str, labels)), [column for _, column in value.items()]
    return tuple(map(str, labels)), [value[label] for label in labels]


def _fields(row: Any) -> dict[str, Any] | None:
    """The entries of one row that has names: a dictionary, a named tuple or a pandas series."""
    if hasattr(row, "_asdict"):
        row = row._asdict()
    if not (isinstance(row, Mapping) or (hasattr(row, "iloc") and row.ndim == 1)):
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
    if like.names is not None and (like.is_binding or are_related(names, like.names)):
        places = matching_columns(names, like.names, name)
    else:
        places = list(range(len(names))) if dim is None else coordinate_columns(names, dim, name)
    names, columns = tuple(names[i] for i in places), [columns[i] for i in places]
    like = dataclasses.replace(like, names=like.names or names)
    if is_traced(columns):
        return jax.numpy.column_stack(columns), like
    dates = [times.as_times(column) for column in columns]
    unit = like.time_unit or times.finest(times.unit_of(d) for d in dates if d is not None)
    arrays = []
    for label, column, own in zip(names, columns, dates, strict=True):
        refuse_masked(column, f"{name}, in column {label},")
        arrays.append(np.atleast_1d(column if own is None else times.counted(own, str(unit), name)))
    if len({len(array) for array in arrays}) > 1:
        raise ValueError(f"{name} has columns of unlike lengths, {[len(a) for a in arrays]}.")
    values = np.array(arrays).T if arrays else np.zeros((0, 0))
    return _Chosen(names, values), dataclasses.replace(like, time_unit=unit)


def read_row(
    value: Any, name: str, like: Header = BLANK, dim: int | None = None
) -> tuple[Any, Header]:
    """``read``, for one point. Here a series or a dictionary of numbers is a row with names."""
    fields = _fields(value)
    if fields is None:
        return read(value, name, like, dim)
    row, like = read(fields, name, like, dim)
    return as_data(row, name).reshape(-1), like


def read_rows(*rows: Any, name: str, as_axes: bool = False) -> tuple[list[Any], Header]:
    """Several rows, such as a box's corners, in one order and in their finest unit of time.

    That order is the first row's, or if ``as_axes`` it has x before y.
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
    """Rows or one row in the order of ``names``. A table that uses none of them keeps its own."""
    is_named = set(names) & set(read_row(rows, name)[1].names or ())
    return read_row(rows, name, Header(names))[0] if is_named else rows


def as_distances(value: Any, name: str, like: Header) -> Any:
    """Finite lengths as ``as_data`` gives them, with any durations in the time unit of ``like``."""
    return as_data(read(value, name, Header(time_unit=like.time_unit))[0], name)


def as_table(
    data: Any, name: str, like: Header = BLANK, columns: int | None = None
) -> tuple[np.ndarray, Header]:
    """Finite float64 rows ``(n, d)``, and their header. A vector is one column."""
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
    """For each column, the spread that the data's own floating-point type cannot tell from 0."""
    return 2 * epsilon_of(read(data, "data")[0]) * np.abs(table).max(0, initial=0)


def epsilon_of(value: Any) -> float:
    """The machine epsilon of the type that ``value`` came in, once it is ``read``."""
    if isinstance(value, list | tuple):
        parts = [part for part in value if not isinstance(part, float | int)]
        return max(map(epsilon_of, parts), default=float(np.finfo(float).eps))
    dtype: Any = value.dtype if isinstance(value, jax.Array) else np.asarray(value).dtype
    return float(np.finfo(dtype if dtype.kind == "f" else float).eps)


def read_grid(values: Any) -> Any:
    """A grid with x on its first axis. An xarray one is turned and flipped as its labels say."""
    if not (hasattr(values, "dims") and hasattr(values, "coords")):
        return values
    axes = [values.dims[i] for i in in_axis_order([str(axis) for axis in values.dims])]
    return values.sortby([axis for axis in axes if axis in values.coords]).transpose(*axes).values


def refuse_reordered(values: Any, table: Any, name: str) -> None:
    """A pandas series with the rows' labels in another order could be meant in either order."""
    if not (hasattr(values, "iloc") and hasattr(table, "iloc")) or values.index.equals(table.index):
        return
    if len(values) == len(table) and values.index.isin(table.index).all():
        raise ValueError(
            f"{name} has the labels of the rows, but in another order. Pass "
            f"{name}.loc[rows.index] to match them by label, or {name}.to_numpy() by position."
        )
