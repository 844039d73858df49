"""``log_likelihood``: the likelihood of the true kernel, and not of a low-rank truncation.

A pattern's log-likelihood is a log determinant less a log normaliser, which is that of a process.

Two errors are tracked for one pattern's term: that of the normaliser, and that of rounding in the
determinant. If either is too large, an eager call raises and a traced one gives NaN.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.kernels.kernel import Kernel, checked_kernel, snapshot
from contdpp_jax.kernels.matrices import can_hold, kernel_rank, with_safe_padding
from contdpp_jax.kernels.separable import on_a_line
from contdpp_jax.kernels.simplifying import simplified
from contdpp_jax.kernels.support import is_movable
from contdpp_jax.learning.patterns import Patterns, observed_patterns, origin_for, placed
from contdpp_jax.normalizers.axes import Resolved, has_axes
from contdpp_jax.normalizers.base import Total
from contdpp_jax.normalizers.choice import (
    Method,
    NormalizerOptions,
    as_resolution,
    is_estimated,
    methods_for,
    refined,
    trusted,
)
from contdpp_jax.numerics.determinants import log_det
from contdpp_jax.plumbing.checks import (
    as_choice,
    as_float,
    concrete,
    float_type,
    is_traced,
    nan_unless,
    precision_hint,
    round_up,
    with_check,
)
from contdpp_jax.plumbing.devices import has_float64, where_committed
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.plumbing.units import is_far
from contdpp_jax.routes.walk.target import check_kernel
from contdpp_jax.spectra.determinant import accurate_log_det
from contdpp_jax.spectra.marginal import check_marginal

MODELS = ("dpp", "kdpp", "marginal")

TOLERATED = 5e-2
"""The most that rounding may move one pattern's log determinant."""


@where_committed
def log_likelihood(
    kernel: Kernel,
    patterns: Any,
    model: str = "dpp",
    *,
    resolution: int | None = None,
    key: Array | None = None,
    num_samples: int | None = None,
) -> Array:
    """Compute the total log-likelihood of ``patterns`` under the kernel itself, not a truncation.

    Below, L_X is the kernel's matrix on a pattern X of n points, and e_n is the n-th elementary
    symmetric polynomial of the eigenvalues of L.

    Args:
        kernel: Any kernel. The normaliser is computed where a process would compute it, and is
            otherwise estimated.
        patterns: The observed sets: one ``(n, d)`` array, a stack of them, a ``PointSet``, or a
            list of patterns of any sizes.
        model: Which process the kernel defines. It is static under ``jit``.

            - ``"dpp"`` gives each pattern log det L_X - log det(I + L).
            - ``"kdpp"`` gives log det L_X - log e_n - log n!, for each pattern's own n.
            - ``"marginal"`` is the DPP whose marginal kernel K = L(I + L)⁻¹ is ``kernel``.

        resolution: The size of the matrix from which the normaliser is computed, as for ``KDPP``.
            It is static under ``jit``.
        key: A PRNG key for an estimated normaliser. The default is fixed.
        num_samples: The number of random sets in an estimated normaliser. By default it suits the
            size of the patterns. It is static under ``jit``.

    Returns:
        The scalar sum over the patterns. Under ``jit`` it is NaN if the normaliser fails, or if
            rounding may move a pattern by over 0.05, and -inf if a pattern is impossible.

    Raises:
        ValueError: In an eager call, if a pattern has duplicate points or points outside the
            support, or where a trace would give NaN. Also if ``model="marginal"`` and the kernel
            has no spectrum, or an eigenvalue above 1.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.2), 2.0)
        >>> even, clumped = jnp.array([0.2, 0.5, 0.8]), jnp.array([0.45, 0.5, 0.55])
        >>> bool(cd.log_likelihood(kernel, even) > cd.log_likelihood(kernel, clumped))
        True
    """
    kernel = checked_kernel(kernel)
    model = as_choice(model, "model", MODELS)
    data = observed_patterns(patterns, kernel)
    options = NormalizerOptions.of(key, num_samples, as_resolution(resolution, kernel))
    may_widen = not is_movable(kernel) and not is_traced((snapshot(kernel), data, options))
    use_float64 = may_widen and needs_float64_points(kernel, data)
    with jax.enable_x64(float_type() == np.float64 or use_float64):
        kernel, data = placed(kernel, data, origin_for(kernel, data))
        value = _log_likelihood(kernel, data, model, options)
    return as_float(value, "value")


def needs_float64_points(kernel: Kernel, data: Patterns) -> bool:
    """Whether concrete ``data`` need float64: they lie far out, and the kernel cannot be moved."""
    if is_movable(kernel) or not has_float64():
        return False
    rows = data.points[data.mask]
    return len(rows) > 1 and is_far(rows, np.ptp(rows, axis=0).max() / len(rows))


def methods_of(
    kernel: Kernel, data: Patterns, model: str, options: NormalizerOptions
) -> list[Method]:
    """Return the ways to the normaliser of these patterns, from coarse to fine."""
    if model == "marginal" and not has_axes(kernel):
        raise ValueError(
            "model='marginal' needs the kernel's eigenfunctions, and so a product over axes "
            "or a polynomial. For any other use model='dpp', which reads the kernel as L, "
            "or 'kdpp'."
        )
    kernel, size = simplified(kernel), data.mask.shape[1]
    if is_estimated(kernel, options) and (known := concrete(data.mask)) is not None:
        size = max(int(known.sum(1).max()), 1)  # Growing sets any larger would be costly.
        size = size if model == "kdpp" else round_up(0.75 * size + 2, 4)
    use = "marginal" if model == "marginal" else "total"
    return methods_for(kernel, size, model == "kdpp", options, use=use)


def _log_likelihood(
    kernel: Kernel, data: Patterns, model: str, options: NormalizerOptions
) -> Array:
    kernel = (on_a_line if model == "marginal" else snapshot)(simplified(kernel))
    if not has_axes(kernel):
        check_kernel(kernel, needs_bounds=False)
    judge = functools.partial(eagerly, normalizers_of, model=model)
    methods = methods_of(kernel, data, model, options)
    normalizer, total = refined(lambda found: judge(found, data), methods, kernel, None, options)
    marginal = normalizer if model == "marginal" else None
    value, rounding = eagerly(score, kernel, data, total.value, marginal)
    if marginal is not None:
        seen = eagerly(lambda m: m.values.logs[0], marginal), kernel.log_amplitude
        value = with_check(value, lambda: jnp.isnan(value), check_marginal, *seen)
    value = nan_unless(lambda: rounding <= TOLERATED, value, _refuse_singular, rounding)
    return trusted(value, total)


def _refuse_singular(rounding: Any) -> None:
    if rounding > TOLERATED:
        raise ValueError(
            "A pattern's matrix is singular within rounding: its points are too close for a "
            f"similarity this wide. Narrow the similarity{precision_hint()}."
        )


def sizes_of(data: Patterns) -> Array:
    """Return the ``(m,)`` sizes of the patterns. An empty one takes the largest size, or 1."""
    sizes = data.mask.sum(1, dtype=jnp.int32)
    return jnp.where(sizes > 0, sizes, jnp.maximum(sizes.max(), 1))


@compiled("model")
def normalizers_of(normalizer: Any, data: Patterns, model: str) -> Total:
    """Return the log normaliser of each pattern, or one for all."""
    zero = jnp.zeros((), data.points.dtype)
    if model == "dpp":
        return normalizer.random(zero)
    if model == "marginal":
        return normalizer.marginal_normalizer()
    sizes = sizes_of(data)
    found = normalizer.fixed(sizes, data.mask.shape[1])
    values = found.value + gammaln(sizes.astype(zero.dtype) + 1)
    return found._replace(value=jnp.where(data.mask.any(1), values, 0))


@compiled()
def score(
    kernel: Kernel, data: Patterns, normalizers: Array, marginal: Resolved | None = None
) -> tuple[Array, Array]:
    """Return the log-likelihood, and the most that rounding may have moved a pattern's term.

    ``marginal`` is the kernel's normaliser if the kernel is read as a marginal one.
    """

    def one(x: Array, mask: Array) -> Array:
        if marginal is None:
            found = accurate_log_det(kernel, x, mask)
        else:
            x = with_safe_padding(kernel.quality, x, mask)
            possible = can_hold(kernel, x, mask)
            found = log_det(marginal.ensemble_matrix(x), mask & possible).unless(~possible)
        return jnp.stack(found.unless(mask.sum() > min(kernel_rank(kernel), len(mask))))

    log_dets, rounding = over_batch(one, 2, data.points, data.mask).T
    return ((log_dets - normalizers) * data.weights).sum(), lax.stop_gradient(rounding.max())
