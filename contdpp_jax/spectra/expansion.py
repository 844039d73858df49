"""The inside of a ``Spectrum``: eigenvalues, eigenfunctions, and the operations that need both.

A draw uses the two parts in separate phases. Kernel matrices, determinants and intensities combine
them, and are computed here.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.policy import CACHE_ELEMENTS, chunk_size
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.numerics.arrays import LOG_ZERO, has_repeat, is_log_of_nonzero, safe_log
from contdpp_jax.numerics.determinants import log_det_gram
from contdpp_jax.numerics.symmetric import Contour
from contdpp_jax.plumbing.batching import map_chunks
from contdpp_jax.plumbing.checks import concrete
from contdpp_jax.plumbing.module import Module, replace, static
from contdpp_jax.spectra.eigenfunctions.base import Eigenfunctions
from contdpp_jax.spectra.eigenvalues.base import Eigenvalues
from contdpp_jax.spectra.eigenvalues.listed import Listed


class Expansion(Module):
    """The kernel L~(x, y) = Σ λ_n φ_n(x) φ_n(y), which stands in for ``kernel``.

    A decomposition builds one from any ``Eigenvalues`` and ``Eigenfunctions`` of the same rank. The
    rank is *open* if the user gave none. Only then may a decomposition set the two hooks.

    Attributes:
        kernel: The kernel L that was decomposed.
        values: The eigenvalues λ.
        functions: The eigenfunctions φ.
        lengthen: A hook that takes this expansion and k (None for a DPP), and returns an expansion
            that is long enough for k points.
        deepen: A hook for a list that is short because it has a tail. It takes the kernel and the
            present rank. It returns a list that can do without the tail, or None if that would be
            no longer.
        is_derived: Whether L~ came from conditioning, or from reading ``kernel`` as a marginal
            kernel. It then no longer approximates ``kernel``.
        is_approximation: Whether the user asked for a low-rank approximation by name.
    """

    kernel: Kernel
    values: Eigenvalues
    functions: Eigenfunctions
    lengthen: Callable[[Any, int | None], "Expansion"] | None = static(default=None)
    deepen: Callable[[Kernel, int], "Expansion | None"] | None = static(default=None)
    is_derived: bool = static(default=False)
    is_approximation: bool = static(default=False)

    def matrix(self, x: Array, y: Array) -> Array:
        """L~ between the rows of ``x`` (n, d) and of ``y`` (m, d)."""
        left, log_left = self.features(x)
        right, log_right = self.features(y)
        return left.T @ right * jnp.exp(log_left[:, None] + log_right[None])

    def log_det(self, x: Array, mask: Array) -> Array:
        """Return log det L~ between those of the ``(n, d)`` points ``x`` at which ``mask`` is true.

        This is the set's unnormalised log density.
        """
        value = self._log_det(x, mask, *self.features(x))
        return jnp.where(jnp.isnan(x).any() | jnp.isnan(self.values.logs[0]), jnp.nan, value)

    def intensity(self, contour: Contour, x: Array) -> Array:
        """The density of points, Σ P(n is chosen) φ_n(x)², at ``(n, d)`` points ``x``.

        ``contour`` gives the chance that phase 1 chooses each eigenfunction.
        """
        shares = contour.shares(self.values.logs)
        chances = jnp.maximum(contour.average(shares), 0)
        # The chances' derivatives in log λ say how the intensity responds when a tie splits.
        derivatives = contour.average(shares * (1 - shares))

        def chunk(x: Array) -> Array:
            values, log_scale = self.functions.evaluate(x)
            split = self.functions.ties.apply(values)
            weighted = chances[:, None] * values + derivatives[:, None] * split
            return (values * weighted).sum(0) * jnp.exp(2 * log_scale)

        return map_points(chunk, x, self.values.rank)

    def features(self, x: Array) -> tuple[Array, Array]:
        """Return ``(rank, n)`` features F and ``(n,)`` log scales log s, at ``(n, d)`` points.

        The listed terms of L~(x, y) sum to s(x) F(x)·F(y) s(y). Each column of F has length 1, or 0
        where all the functions vanish.
        """
        values, log_scale = self.functions.evaluate(x)
        features = self.scales()[:, None] * (values + self.functions.ties.apply(values) / 2)
        # Dividing by the largest entry first keeps the squares in the norm from underflowing.
        size = lax.stop_gradient(jnp.abs(features).max(0))
        features /= jnp.where(size == 0, 1, size)[None]
        length = lax.stop_gradient(jnp.linalg.norm(features, axis=0))
        features /= jnp.where(size == 0, 1, length)[None]
        return features, log_scale + safe_log(size * length) + self.values.logs[0] / 2

    def scales(self) -> Array:
        """√(λ / λ_1) of the listed eigenvalues."""
        return jnp.exp((self.values.logs - self.values.logs[0]) / 2)

    def sized(self, k: int | None) -> "Expansion":
        """Lengthen an open list for k points (None for a DPP), if the kernel is concrete."""
        if self.lengthen is None or concrete(self.kernel) is None:
            return self
        return replace(self.lengthen(self, k), lengthen=self.lengthen)

    def deepened(self) -> "Expansion":
        """Lengthen an open list so that it can do without its tail, if the kernel is concrete."""
        if self.deepen is None or concrete(self.kernel) is None:
            return self
        deep = self.deepen(self.kernel, self.values.rank)
        return self if deep is None else deep

    def shifted(self, change: Array) -> Self:
        """The expansion of exp(change) times the kernel."""
        kernel = replace(self.kernel, log_amplitude=self.kernel.log_amplitude + change)
        return replace(self, kernel=kernel, values=self.values.shifted(change))

    def with_logs(self, logs: Array) -> Self:
        """A copy that holds ``logs``: its own log eigenvalues, as a check has returned them."""
        return replace(self, values=replace(self.values, logs=logs))

    def head(self, rank: int) -> "Expansion":
        """The first ``rank`` listed terms alone, with no tail and no hooks to lengthen them."""
        values = Listed.first(self.values, rank)
        functions = self.functions.head(rank)
        return Expansion(
            self.kernel, values, functions, None, None, self.is_derived, self.is_approximation
        )

    def _log_det(self, x: Array, mask: Array, features: Array, log_scale: Array) -> Array:
        """The log determinant of the listed terms, from the results of ``features``.

        It is -inf if a point repeats or has no density, or if the points outnumber the nonzero
        eigenvalues.
        """
        possible = ~has_repeat(x, mask) & ~jnp.any(mask & (log_scale < LOG_ZERO / 2))
        possible &= mask.sum() <= is_log_of_nonzero(self.values.logs).sum()
        value = log_det_gram(features.T, mask & possible) + 2 * jnp.where(mask, log_scale, 0).sum()
        return jnp.where(possible, value, -jnp.inf)


def map_points(function: Callable[[Array], Array], x: Array, width: int) -> Array:
    """Apply ``function`` to ``(n, d)`` points in chunks. It makes ``width`` numbers per point."""
    # Each number is read once, so a chunk need not fit in the cache.
    elements = 4 * CACHE_ELEMENTS
    return map_chunks(jax.checkpoint(function), x, chunk_size(elements // width, width))
