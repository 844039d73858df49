"""The inside of a ``Spectrum``: eigenvalues and eigenfunctions, and what needs both."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.policy import CACHE_ELEMENTS, chunk_size
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.numerics.batching import map_chunks
from contdpp_jax.numerics.checks import concrete
from contdpp_jax.numerics.linalg import (
    LOG_ZERO,
    has_repeat,
    is_log_of_nonzero,
    log_det_gram,
    safe_log,
)
from contdpp_jax.numerics.module import Module, replace, static
from contdpp_jax.numerics.symmetric import Contour
from contdpp_jax.spectra.eigenfunctions.base import Eigenfunctions
from contdpp_jax.spectra.eigenvalues.base import Eigenvalues
from contdpp_jax.spectra.eigenvalues.listed import Listed

_INTENSITY_ELEMENTS = 4 * CACHE_ELEMENTS  # One pass over them, so they need not stay in cache.


class Expansion(Module):
    """L~(x, y) = Σ λ_n φ_n(x) φ_n(y), which stands for ``kernel``.

    A decomposition builds one from any ``Eigenvalues`` and ``Eigenfunctions`` of the same rank.
    """

    kernel: Kernel
    values: Eigenvalues
    functions: Eigenfunctions
    # Where the rank was left open: gives an expansion long enough for k points (None for a DPP).
    lengthen: Callable[[Any, int | None], "Expansion"] | None = static(default=None)
    # Likewise, where a tail lets the list be short: gives one that can do without the tail.
    deepen: Callable[[Kernel, int], "Expansion | None"] | None = static(default=None)
    # After conditioning or reading as a marginal kernel, L~ no longer approximates ``kernel``.
    is_derived: bool = static(default=False)

    def matrix(self, x: Array, y: Array) -> Array:
        """L~ between the rows of ``x`` (n, d) and of ``y`` (m, d)."""
        (left, log_left), (right, log_right) = self.features(x), self.features(y)
        return left.T @ right * jnp.exp(log_left[:, None] + log_right[None])

    def log_det(self, x: Array, mask: Array) -> Array:
        """Log det L~ over the masked rows of ``x``."""
        value = self._log_det(x, mask, *self.features(x))
        return jnp.where(jnp.isnan(x).any() | jnp.isnan(self.values.logs[0]), jnp.nan, value)

    def intensity(self, contour: Contour, x: Array) -> Array:
        """Σ P(n is chosen) φ_n(x)² at ``(n, d)`` points. ``contour`` gives the chances."""
        shares = contour.shares(self.values.logs)
        chances = jnp.maximum(contour.average(shares), 0)
        slopes = contour.average(shares * (1 - shares))  # Of the chances, in log λ.

        def chunk(x: Array) -> Array:
            values, log_scale = self.functions.evaluate(x)
            split = self.functions.ties.apply(values)
            weighted = chances[:, None] * values + slopes[:, None] * split
            return (values * weighted).sum(0) * jnp.exp(2 * log_scale)

        return map_points(chunk, x, self.values.rank)

    def features(self, x: Array) -> tuple[Array, Array]:
        """F and log s with L~(x, y) = s(x) F(x)·F(y) s(y). Columns of F have length 1 or 0."""
        values, log_scale = self.functions.evaluate(x)
        features = self.scales()[:, None] * (values + self.functions.ties.apply(values) / 2)
        size = lax.stop_gradient(jnp.abs(features).max(0))
        features /= jnp.where(size == 0, 1, size)[None]
        length = lax.stop_gradient(jnp.linalg.norm(features, axis=0))
        features /= jnp.where(size == 0, 1, length)[None]
        return features, log_scale + safe_log(size * length) + self.values.logs[0] / 2

    def scales(self) -> Array:
        """√(λ / λ_1) of the listed eigenvalues."""
        return jnp.exp((self.values.logs - self.values.logs[0]) / 2)

    def sized(self, k: int | None) -> "Expansion":
        """Long enough for k points (None for a DPP), if the rank was left open and can be seen."""
        if self.lengthen is None or concrete(self.kernel) is None:
            return self
        return replace(self.lengthen(self, k), lengthen=self.lengthen)

    def deepened(self) -> "Expansion":
        """For a use of the listed terms alone: a longer list, if the rank was left open."""
        if self.deepen is None or concrete(self.kernel) is None:
            return self
        deep = self.deepen(self.kernel, self.values.rank)
        return self if deep is None else deep

    def shifted(self, change: Array) -> Self:
        """That of exp(change) times the kernel."""
        kernel = replace(self.kernel, log_amplitude=self.kernel.log_amplitude + change)
        return replace(self, kernel=kernel, values=self.values.shifted(change))

    def with_logs(self, logs: Array) -> Self:
        """With the same listed eigenvalues, after a check has passed them on."""
        return replace(self, values=replace(self.values, logs=logs))

    def head(self, rank: int) -> "Expansion":
        """The first ``rank`` listed terms alone, for good."""
        values, functions = Listed.first(self.values, rank), self.functions.head(rank)
        return Expansion(self.kernel, values, functions, is_derived=self.is_derived)

    def _log_det(self, x: Array, mask: Array, features: Array, log_scale: Array) -> Array:
        """That of the listed terms."""
        possible = ~has_repeat(x, mask) & ~jnp.any(mask & (log_scale < LOG_ZERO / 2))
        possible &= mask.sum() <= is_log_of_nonzero(self.values.logs).sum()
        value = log_det_gram(features.T, mask & possible) + 2 * jnp.where(mask, log_scale, 0).sum()
        return jnp.where(possible, value, -jnp.inf)


def map_points(function: Callable[[Array], Array], x: Array, width: int) -> Array:
    """``function`` of ``(n, d)`` points in chunks, given that it makes ``width`` numbers each."""
    return map_chunks(jax.checkpoint(function), x, chunk_size(_INTENSITY_ELEMENTS // width, width))
