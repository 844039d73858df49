"""Validation of the locations, scales, covariances and boxes that users give.

Far from the origin, as in map coordinates, neighbouring floats can be too far apart for a kernel's
scale. A length is *resolvable* at a position if it spans enough floats there. A position that
float32 would damage is kept as float64 NumPy, so that it can be moved to the origin first.

Each function's ``name`` or ``what`` is the argument's name in error messages.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.limits import MAX_DIM
from contdpp_jax.numerics.linalg import cholesky_pair
from contdpp_jax.plumbing.checks import (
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
from contdpp_jax.plumbing.units import is_far


def as_vector(value: Any, name: str) -> Array:
    """Return ``value`` as a finite scalar or ``(d,)`` vector, or raise."""
    array = as_finite(value, name)
    if array.ndim > 1 or not 1 <= array.size <= MAX_DIM:
        raise ValueError(
            f"{name} must be a scalar or have shape (d,) with d from 1 to the limit of "
            f"{MAX_DIM}, got {array.shape}. Give a full covariance to Gaussian.from_cov, "
            "and batch kernels with jax.vmap."
        )
    return array


def as_scale(value: Any, name: str) -> Array:
    """Return ``value`` as a positive scalar or ``(d,)`` vector, or raise."""
    return require(
        as_vector(value, name),
        lambda v, xp: v >= np.finfo(float_type()).tiny,
        f"{name} must be positive, got {{}}. To optimise it, work with its logarithm "
        "through cd.unconstrain.",
    )


def as_covariance(value: Any, name: str) -> Array:
    """Return ``value`` as a symmetric positive definite ``(d, d)`` matrix, or raise."""
    cov = as_finite(value, name)
    if cov.ndim == 0:
        cov = cov.reshape(1, 1)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or not 1 <= len(cov) <= MAX_DIM:
        raise ValueError(
            f"{name} must have shape (d, d) with d from 1 to the limit of {MAX_DIM}, got "
            f"{cov.shape}. Give standard deviations as a scale instead."
        )
    # A traced matrix that is not definite has a NaN Cholesky factor, so every result is NaN.
    check = functools.partial(_check_covariance, name=name)
    return with_check(cov, lambda: jnp.isnan(cholesky_pair(cov)[0]), check, cov)


def _check_covariance(known: np.ndarray, name: str) -> None:
    """Raise unless a concrete matrix, scaled to a unit diagonal, is symmetric and definite."""
    # The asymmetry allowed in a correlation. Rounding gives far less, and a mistake far more.
    max_asymmetry = 1e-3
    spread = np.sqrt(np.abs(np.diag(known)).astype(float))
    spread[spread == 0] = 1
    correlation = known / np.outer(spread, spread)
    if np.abs(correlation - correlation.T).max() > max_asymmetry:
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
    """Return a finite position, as float64 NumPy if float32 is too coarse there for ``length``.

    ``fit`` and the diagnostics move such a position to the origin. Any call that must compute at
    the position itself refuses it.
    """
    # A position that float32 cannot hold exactly counts as far at this many times less distance,
    # because rounding could move an edge across a data point.
    margin = 64
    on_host = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    known = concrete(length)
    if on_host:
        exact = as_data(value, what)
        spread = 1 if known is None else known
        is_rounded = np.any(exact.astype(float_type()) != exact)
        if is_far(exact, spread / margin if is_rounded else spread):
            return exact
    return check_resolvable(as_finite(value, what), length, what)


def check_resolvable(position: Array, length: Any, what: str) -> Array:
    """Return ``position``, if floats are dense enough there to resolve ``length``.

    Otherwise this raises, or gives NaN if either value is traced.
    """
    min_floats = 256  # A length must span this many floats, or the points in it lie on a lattice.

    def resolves(position: Any, length: Any, xp: Any = jnp) -> Any:
        shortest = xp.abs(position) * (min_floats * epsilon())
        return xp.less_equal(*xp.broadcast_arrays(shortest, length)).all()

    def check(position: np.ndarray, length: np.ndarray) -> None:
        if not resolves(position, length, np):
            raise ValueError(
                f"{what} is too narrow for the precision: near "
                f"{np.array2string(position, precision=6, threshold=8)} neighbouring "
                f"{float_type()} numbers are too far apart to tell points in it apart. Centre the "
                f"coordinates{precision_hint()}."
            )

    return nan_unless(lambda: resolves(position, length), position, check, position, length)


def as_box(low: Any, high: Any, name: str) -> tuple[Array, Array]:
    """Return a box's checked corners, in the precision that ``as_position`` chooses for ``low``.

    The shape of ``low`` gives the dimension, and ``high`` may be a scalar.
    """
    lower = as_vector(low, f"{name}: low")
    upper = as_vector(high, f"{name}: high")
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
        second = as_data(high, name) if isinstance(first, np.ndarray) else upper
        return first, second
    width = jnp.subtract(*jnp.broadcast_arrays(upper, lower))
    lower = check_resolvable(lower, jnp.abs(width), f"{name}: the box")
    width = require(width, lambda v, xp: (v > 0) & xp.isfinite(v), message)
    return lower, upper + 0 * width.sum()  # An invalid traced width is NaN, which this passes on.
