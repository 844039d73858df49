"""Calling a user's NumPy function of one point at many points."""

from typing import Any

import numpy as np

from contdpp_jax.spatial.raster import with_nan
from contdpp_jax.windows.site import place_name

_COMPARED = 4  # Points at which a call on all of them is checked against single calls.


def on_host(function: Any, x: np.ndarray, name: str) -> np.ndarray:
    """``function`` at each row of ``x``: in one call, if that gives the same. Masked is NaN."""
    function = _with_nan_cells(function)

    def one(point: np.ndarray) -> float:
        try:
            return _unmasked(function(point.copy())).item()
        except Exception as error:
            raise ValueError(
                f"{name} must give one number for a point of shape {point.shape}, but at "
                f"{place_name(point)} it raised {type(error).__name__}: {error}"
            ) from error

    if len(x) > _COMPARED:
        some = np.linspace(0, len(x) - 1, _COMPARED).astype(int)
        singly = [one(x[i]) for i in some]
        # One row comes first. A function that takes rows for coordinates fails on it harmlessly.
        values = None if _in_one_call(function, x[:1]) is None else _in_one_call(function, x)
        if values is not None and np.allclose(values[some], singly, 1e-6, 0, equal_nan=True):
            return values
    return np.fromiter(map(one, x), float, len(x))


def _in_one_call(function: Any, x: np.ndarray) -> np.ndarray | None:
    try:
        return _unmasked(function(x.copy())).reshape(len(x))
    except Exception:  # It takes single points alone, as it may.
        return None


def _unmasked(values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    return np.asarray(values, float)


def _with_nan_cells(function: Any) -> Any:
    """SciPy's grid interpolator drops a mask, and would blend in the code that lay under it."""
    if type(function).__name__ != "RegularGridInterpolator":
        return function
    options = function.method, function.bounds_error, function.fill_value
    values = with_nan(function.values)
    return (
        function if values is function.values else type(function)(function.grid, values, *options)
    )
