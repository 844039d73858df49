"""Rows of data from lists, arrays and data frames."""

from typing import Any

import numpy as np

from contdpp_jax.numerics.checks import as_data, is_traced


def as_table(data: Any, name: str, columns: int | None = None) -> np.ndarray:
    """Finite float64 rows ``(n, d)``. A vector is one column."""
    if is_traced(data):
        raise ValueError(
            f"{name} is standardised in float64 on the host, so it cannot be traced. Call "
            "this outside jit."
        )
    table = as_data(data, name)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] != (columns or max(table.shape[1], 1)):
        raise ValueError(
            f"{name} must have shape (n, {columns or 'd'}), one row a case; got {table.shape}."
        )
    return table


def column_names(data: Any) -> tuple[str, ...] | None:
    """A data frame's column names."""
    return tuple(map(str, data.columns)) if hasattr(data, "columns") else None


def rounding(data: Any, table: np.ndarray) -> np.ndarray:
    """For each column, the spread that the data's own floating-point type cannot tell from 0."""
    dtype = np.asarray(data).dtype
    eps = np.finfo(dtype if dtype.kind == "f" else np.float64).eps
    return 2 * float(eps) * np.abs(table).max(0)
