"""The DPP conditioned to have exactly k points."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from contdpp_jax.numerics.batching import over_batch
from contdpp_jax.numerics.checks import (
    as_count,
    as_key,
    as_points,
    as_shape,
    is_traced,
    precision_hint,
)
from contdpp_jax.numerics.linalg import is_live
from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.symmetric import Contour, symmetric_table
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.processes import common
from contdpp_jax.processes.choosing import Choice, choose_k, split_logs
from contdpp_jax.processes.intensity import intensity
from contdpp_jax.processes.pathwise import with_gradient
from contdpp_jax.processes.sampling import draw_sets
from contdpp_jax.spectra.spectrum import Spectrum, as_spectrum


class KDPP(Module):
    """Sets X of exactly ``k`` points, with density det L~_X / (k! e_k(λ)).

    e_k is the k-th elementary symmetric polynomial of the spectrum's eigenvalues.

    >>> kernel = cd.Kernel(cd.quality.Gaussian(jnp.zeros(2), 1.0), cd.similarity.Gaussian(0.5))
    >>> process = cd.KDPP(cd.spectral(kernel), k=20)
    >>> process.sample(jax.random.key(0), (1000,)).shape
    (1000, 20, 2)
    """

    k: int = static()

    def __init__(self, spectrum: Spectrum, k: int) -> None:
        spectrum, self.k = as_spectrum(spectrum), as_count(k, "k", 0, common.MAX_POINTS)
        self.spectrum = spectrum = common.sized(spectrum, self.k)
        rank = spectrum._numerical_rank()
        rank = spectrum.rank if rank is None else rank
        if self.k > rank and spectrum._tail is None:
            remedy = "Raise the rank"
            if rank < spectrum.rank:
                remedy = f"The rest are lost in rounding: narrow the similarity{precision_hint()}"

            raise ValueError(
                f"k={self.k} is above the spectrum's numerical rank of {rank}, so no such set has "
                f"positive density. {remedy}, or lower k."
            )
        self._growth, self._log_e, self._log_normalizer, self._distance = eagerly(
            _tabulate, spectrum, k=self.k
        )
        common.check_process(spectrum, self._log_normalizer, self._distance)

    def sample(
        self,
        key: Array,
        shape: int | Sequence[int] = (),
        method: str = "auto",
        *,
        mesh: Mesh | None = None,
    ) -> Array:
        """Draw ``(*shape, k, d)`` points, each set in random order.

        ``method="inverse_cdf"`` is the route of Affandi, Fox and Taskar, and ``"auto"`` the
        fastest with the same law. ``mesh`` splits the draws over its devices and does not
        change them. ``jax.grad`` through the draws is unbiased, or raises.
        """
        key, shape = as_key(key), as_shape(shape)

        if self.k == 0:
            return jnp.zeros((*shape, 0, self.spectrum.dim))
        points = draw_sets(self, key, shape, self.k, method, mesh)[0]
        if is_traced(self.spectrum):
            flat = points.reshape(math.prod(shape), *points.shape[-2:])
            points = with_gradient(self.spectrum, flat).reshape(points.shape)
        return points

    def log_prob(self, points: Any) -> Array:
        """log det L~_X - log e_k - log k!, from ``(..., k, d)`` to ``(...)``."""
        x = as_points(points, self.spectrum.dim)
        if x.shape[-2] != self.k:
            raise ValueError(
                f"points must have shape (..., {self.k}, {self.spectrum.dim}) for this k-DPP, got "
                f"{x.shape}. For sets of other sizes use cd.DPP."
            )
        return _log_prob(self, x) if self.k else jnp.zeros(x.shape[:-2])

    def log_normalizer(self) -> Array:
        """log e_k."""
        return self._log_normalizer

    def expected_size(self) -> Array:
        """k."""
        return self.k + 0 * self._log_normalizer

    def intensity(self, x: Any) -> Array:
        """The density of points at ``(..., n, d)``, as ``(..., n)``. It integrates to k."""
        x = as_points(x, self.spectrum.dim, "x")
        return _intensity(self, x) if self.k else jnp.zeros(x.shape[:-1])

    def tv_bound(self) -> Array:
        """1 - e_k / Σ_j e_(k-j) τ^j / j!, with τ = tr L - tr L~.

        It bounds the total variation from the true kernel's k-DPP.
        """
        return common.certified(self._distance)

    def condition(self, points: Any) -> "KDPP":
        """The (k - n)-DPP of the other points, given that the ``(n, d)`` ``points`` are in."""
        spectrum, count = common.given(self.spectrum, points, self.k)
        return KDPP(spectrum, self.k - count)

    def _is_valid(self) -> Array:
        return jnp.isfinite(self._log_normalizer)

    def _choose(self, seed: Array) -> Choice:
        return choose_k(seed, self.spectrum, self._growth, self._log_e)


def _contour(spectrum: Spectrum, k: int) -> Contour:
    powers = None if spectrum._tail is None else spectrum._tail.log_powers
    return Contour.around(spectrum.log_eigenvalues, k, k, powers)


@compiled("k")
def _tabulate(spectrum: Spectrum, k: int) -> tuple[Array, Array, Array, Array | None]:
    logs = spectrum.log_eigenvalues
    growth, log_e = symmetric_table(lax.stop_gradient(logs), k)
    log_normalizer = 0 * logs[0]
    if k:
        contour = _contour(spectrum, k)
        valid = common.tail_is_sound(spectrum, contour.log_radius)
        valid &= (spectrum._tail is not None) | (is_live(logs).sum() >= k)
        log_normalizer = contour.log_value + jnp.where(valid, 0, jnp.nan)
    distance = None if spectrum._tail is None else jnp.abs(0 * lax.stop_gradient(log_normalizer))
    if spectrum._log_missing is not None:
        splits = split_logs(log_e, lax.stop_gradient(spectrum._log_missing))
        distance = jax.nn.sigmoid(jax.nn.logsumexp(jnp.append(splits[1:], -jnp.inf)) - splits[0])
    return growth, log_e, log_normalizer, distance


@compiled()
def _log_prob(process: KDPP, x: Array) -> Array:
    mask = jnp.ones(process.k, bool)
    log_det = over_batch(lambda one: process.spectrum._log_det(one, mask), 2, x)
    return log_det - process._log_normalizer - math.lgamma(process.k + 1)


@compiled()
def _intensity(process: KDPP, x: Array) -> Array:
    contour = _contour(process.spectrum, process.k)
    return intensity(process.spectrum, contour, x) + 0 * process._log_normalizer
