"""Small operations on arrays: logarithms of zero, masks, short sums and equal rows.

Sets of varying size are padded, and a boolean ``mask`` is true for the rows that count.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.plumbing.devices import on_cpu

LOG_ZERO = -1e30
"""Stands for log 0. Unlike -inf it gives no NaN in a difference or a derivative."""


def is_log_of_nonzero(log_value: Array) -> Array:
    """Whether a logarithm is of something other than zero."""
    return log_value > LOG_ZERO / 2


def safe_log(x: Array) -> Array:
    """Return log x, or ``LOG_ZERO`` where x ≤ 0. NaN stays NaN."""
    return jnp.where(x <= 0, LOG_ZERO, jnp.log(jnp.where(x <= 0, 1, x)))


def masked(values: Array, mask: Array) -> Array:
    """``values`` times a boolean ``mask``. Unlike ``where``, it lets NaN through."""
    return values * mask.astype(values.dtype)


def fold_last(operation: Any, x: Array) -> Array:
    """Reduce the last axis of ``x`` with a ufunc, such as ``jnp.add``.

    A short axis is written out term by term, so that the work vectorises over the other axes.
    """
    longest_unrolled = 16
    if x.shape[-1] > longest_unrolled:
        return operation.reduce(x, axis=-1)
    return functools.reduce(operation, (x[..., i] for i in range(x.shape[-1])))


def weighted_sums(*pairs: tuple[Array, Array]) -> tuple[Array, ...]:
    """Return ``weights @ matrix`` for each such pair. An accelerator does all in one launch."""
    if on_cpu():
        return tuple(weights @ matrix for weights, matrix in pairs)
    terms = jnp.broadcast_arrays(*(weights[:, None] * matrix for weights, matrix in pairs))
    return tuple(jnp.stack(terms).sum(1))


def pad_identity(matrix: Array, mask: Array) -> Array:
    """Return ``matrix``, with the identity's rows and columns wherever ``mask`` is false."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.where(mask[:, None] & mask[None, :], matrix, eye)


def are_equal(a: Array, b: Array) -> Array:
    """Whether each of the n rows of ``a`` equals each of the m rows of ``b``, as ``(n, m)``."""
    return jnp.all(a[:, None] == b[None], axis=-1)


def has_repeat(rows: Array, mask: Array) -> Array:
    """Whether any two of the ``rows`` where ``mask`` is true are equal."""
    same = are_equal(rows, rows) & mask[:, None] & mask[None]
    return jnp.any(same & ~jnp.eye(len(rows), dtype=bool))
