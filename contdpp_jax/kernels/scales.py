"""Locations, scales and covariances: their validation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.limits import MAX_DIM
from contdpp_jax.numerics.checks import (
    as_data,
    as_finite,
    concrete,
    epsilon,
    float_type,
    is_traced,
    nan_unless,
    precision_hint,
    require,
    with_check,
)
from contdpp_jax.numerics.linalg import cholesky_pair
from contdpp_jax.numerics.units import is_far

_LEAST_FLOATS = 256  # A length must span this many floats, or the points in it lie on a lattice.
_WARY = 64  # A place that float32 would move is kept this much sooner, lest an edge cross a point.
_ASYMMETRY = 1e-3  # In a correlation. Rounding gives far less, and a mistake far more.


def as_vector(value: Any, name: str) -> Array:
    """A finite scalar or ``(d,)`` vector."""
    array = as_finite(value, name)
    if array.ndim > 1 or not 1 <= array.size <= MAX_DIM:
        raise ValueError(
            f"{name} must be a scalar or have shape (d,) with d from 1 to the limit of "
            f"{MAX_DIM}, got {array.shape}. Give a full covariance to Gaussian.from_cov, "
            "and batch kernels with jax.vmap."
        )
    return array


def as_scale(value: Any, name: str) -> Array:
    """A positive scalar or ``(d,)`` vector."""
    return require(
        as_vector(value, name),
        lambda v, xp: v >= np.finfo(float_type()).tiny,
        f"{name} must be positive, got {{}}. To optimise it, work with its logarithm "
        "through cd.unconstrain.",
    )


def as_covariance(value: Any, name: str) -> Array:
    """A symmetric positive definite matrix."""
    cov = as_finite(value, name)
    if cov.ndim == 0:
        cov = cov.reshape(1, 1)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or not 1 <= len(cov) <= MAX_DIM:
        raise ValueError(
            f"{name} must have shape (d, d) with d from 1 to the limit of {MAX_DIM}, got "
            f"{cov.shape}. Give standard deviations as a scale instead."
        )
    # Under a trace its Cholesky factor, and so every result, is NaN if it is not definite.
    check = functools.partial(_check_covariance, name=name)
    return with_check(cov, lambda: jnp.isnan(cholesky_pair(cov)[0]), check, cov)


def _check_covariance(known: np.ndarray, name: str) -> None:
    spread = np.sqrt(np.abs(np.diag(known)).astype(float))
    spread[spread == 0] = 1
    correlation = known / np.outer(spread, spread)
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise ValueError(f"{name} is not symmetric. Use (cov + cov.T) / 2 if that is meant.")
    least = np.linalg.eigvalsh(correlation + correlation.T)[0] / 2
    if least <= 4 * epsilon():
        raise ValueError(
            f"{name} is not positive definite in {float_type()}: scaled to a unit "
            f"diagonal, its least eigenvalue is {least:.3g}. Drop constant or collinear "
            f"columns, or add a small multiple of its diagonal{precision_hint()}."
        )


def check_dim(value: Array, dim: int, name: str) -> None:
    """Refuse a vector or matrix that is not of dimension ``dim``."""
    if value.ndim and len(value) != dim:
        raise ValueError(
            f"{name} has dimension {len(value)}, but the points (the quality's loc or low, or a "
            f"Warped similarity's features) have dimension {dim}. Make them agree, or give a "
            "scalar scale."
        )


def as_position(value: Any, length: Any, what: str) -> Any:
    """A finite place, which stays float64 NumPy where float32 would blur it on this ``length``.

    ``fit`` and the diagnostics then move it to the origin. Whatever must compute there refuses.
    """
    on_host = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    known = concrete(length)
    if on_host:
        exact, spread = as_data(value, what), 1 if known is None else known
        is_rounded = np.any(exact.astype(float_type()) != exact)
        if is_far(exact, spread / _WARY if is_rounded else spread):
            return exact
    return check_resolvable(as_finite(value, what), length, what)


def check_resolvable(position: Array, length: Any, what: str) -> Array:
    """``position``, unless floats are too sparse there to resolve ``length``."""
    lengths, least = concrete(length), _LEAST_FLOATS * epsilon()
    message = (
        f"{what} is too narrow for the precision: near {{}} neighbouring {float_type()} "
        f"numbers are too far apart to tell points in it apart. Centre the "
        f"coordinates{precision_hint()}."
    )
    if lengths is None:

        def complain(seen: Any) -> None:
            require(seen, lambda v, xp: False, message)

        fine = jnp.all(jnp.less_equal(*jnp.broadcast_arrays(jnp.abs(position) * least, length)))
        return nan_unless(fine, position, complain, position)
    return require(
        position,
        lambda v, xp: xp.less_equal(*xp.broadcast_arrays(xp.abs(v) * least, lengths)),
        message,
    )


def as_box(low: Any, high: Any, name: str) -> tuple[Array, Array]:
    """The corners of a box, as by ``as_position``. ``high`` may be a scalar."""
    lower, upper = as_vector(low, f"{name}: low"), as_vector(high, f"{name}: high")
    if upper.ndim and len(upper) != lower.size:
        raise ValueError(
            f"{name}: high has dimension {len(upper)}, but low has dimension "
            f"{lower.size}. The shape of low gives d, so give it an entry for each axis."
        )
    message = (
        f"{name}: high - low must be positive on every axis, got {{}}. Give low first, then high."
    )
    if not is_traced((low, high)):
        width: Any = as_data(high, name) - as_data(low, name)
        require(width, lambda v, xp: v > 0, message)
        first = as_position(low, width, f"{name}: the box")
        return first, as_data(high, name) if isinstance(first, np.ndarray) else upper
    width = jnp.subtract(*jnp.broadcast_arrays(upper, lower))
    lower = check_resolvable(lower, jnp.abs(width), f"{name}: the box")
    width = require(width, lambda v, xp: (v > 0) & xp.isfinite(v), message)
    return lower, upper + 0 * width.sum()
