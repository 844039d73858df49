"""Call a user's NumPy function of one point at many points."""

from typing import Any

import numpy as np

from contdpp_jax.spatial.fields.raster import with_nan
from contdpp_jax.windows.site import place_name


def on_host(function: Any, x: np.ndarray, name: str) -> np.ndarray:
    """Return ``function`` at each row of ``x``, with NaN for a masked result.

    All rows go in one call if that agrees with single calls at a few of them.
    """
    function = _with_nan_cells(function)

    def one(point: np.ndarray) -> float:
        try:
            return _unmasked(function(point.copy())).item()
        except Exception as error:
            raise ValueError(
                f"{name} must give one number for a point of shape {point.shape}, but at "
                f"{place_name(point)} it raised {type(error).__name__}: {error}"
            ) from error

    compared = 4  # The number of rows at which one call is checked against single calls.
    if len(x) > compared:
        some = np.linspace(0, len(x) - 1, compared).astype(int)
        singly = [one(x[i]) for i in some]
        # One row is tried first, so a function that mistakes rows for coordinates fails harmlessly.
        values = None if _in_one_call(function, x[:1]) is None else _in_one_call(function, x)
        if values is not None and np.allclose(values[some], singly, 1e-6, 0, equal_nan=True):
            return values
    return np.fromiter(map(one, x), float, len(x))


def _in_one_call(function: Any, x: np.ndarray) -> np.ndarray | None:
    """Return ``function`` of all rows at once, or None if it cannot take them."""
    try:
        return _unmasked(function(x.copy())).reshape(len(x))
    except Exception:  # A function need only take single points.
        return None


def _unmasked(values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    return np.asarray(values, float)


def _with_nan_cells(function: Any) -> Any:
    """Rebuild a SciPy grid interpolator with NaN in its missing cells. Leave other functions.

    The interpolator drops a mask, and would blend in the no-data code that lay under it.
    """
    if type(function).__name__ != "RegularGridInterpolator":
        return function
    options = function.method, function.bounds_error, function.fill_value
    values = with_nan(function.values)
    if values is function.values:
        return function
    return type(function)(function.grid, values, *options)
