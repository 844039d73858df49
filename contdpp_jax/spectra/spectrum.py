"""What every decomposition returns."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.base import SeparableQuality
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.scales import Frame
from contdpp_jax.numerics.checks import as_points, concrete, epsilon
from contdpp_jax.numerics.linalg import (
    LOG_ZERO,
    has_repeat,
    is_live,
    log_det_gram,
    safe_log,
)
from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.transforms import compiled, tangent_only
from contdpp_jax.spectra.basis import Basis
from contdpp_jax.spectra.envelopes import Envelope
from contdpp_jax.spectra.tail import Tail
from contdpp_jax.spectra.tensor import TensorBasis


class Spectrum(Module):
    """L~(x, y) = Σ λ_n φ_n(x) φ_n(y), with orthonormal φ_n.

    ``spectral``, ``nystrom`` and ``rff`` build one. ``kernel`` is the kernel it came from; after
    ``condition`` or ``from_marginal``, L~ is derived from that kernel and does not approximate it.
    ``log_eigenvalues`` descend; those lost in rounding are -1e30, which stands for log 0.

    >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
    >>> spectrum = cd.spectral(kernel, rank=32)
    >>> [round(value, 3) for value in jnp.exp(spectrum.log_eigenvalues[:3]).tolist()]
    [0.886, 0.443, 0.222]
    """

    kernel: Kernel
    log_eigenvalues: Array
    _frame: Frame
    _basis: Basis
    # φ = mixingᵀ B. None where the basis functions are the eigenfunctions.
    _mixing: Array | None = None
    # log(tr L - tr L~) where L~ ≤ L, which certifies the distance between the processes.
    _log_missing: Array | None = None
    # L~(u, u) ≤ exp(log_ceiling) times the normalised q²(u).
    _log_ceiling: Array | None = None
    _envelope: Envelope | None = None
    _tail: Tail | None = None
    # Tied eigenfunctions have no derivative, so the kernel's is carried as
    # Λ^½ (I + H) Λ^½, with H zero in value. H is given outright, or for Hermite
    # functions by the (d, d) off-diagonal of log b.
    _coupling: Array | None = None
    _shear: Array | None = None
    # Builds a longer spectrum for a process that needs one. Set where the rank was left open.
    _refine: Callable[["Spectrum", int | None], "Spectrum"] | None = static(default=None)
    # False after conditioning or reading as a marginal kernel: L~ no longer stands for ``kernel``.
    _direct: bool = static(default=True)

    @property
    def rank(self) -> int:
        """The number of eigenvalues listed."""
        return self.log_eigenvalues.shape[-1]

    @property
    def dim(self) -> int:
        """The dimension d of a point."""
        self._refuse_batch()
        return self._frame.loc.shape[-1]

    def eigenfunctions(self, x: Any) -> Array:
        """φ at points ``(..., n, d)``, as ``(..., n, rank)``."""
        return _eigenfunctions(self, as_points(x, self.dim, "x"))

    def matrix(self, x: Any, y: Any) -> Array:
        """L~ between the rows of ``x`` (n, d) and of ``y`` (m, d), as ``(n, m)``."""
        if self._tail is not None:
            return self.kernel.matrix(x, y)
        return _matrix(self, as_points(x, self.dim, "x"), as_points(y, self.dim, "y"))

    def __repr__(self) -> str:
        return ("" if self._direct else "Derived") + super().__repr__()

    def _refuse_batch(self) -> None:
        if self.log_eigenvalues.ndim != 1:
            raise ValueError("This is a batch of spectra or processes. Use it inside jax.vmap.")

    def _numerical_rank(self) -> int | None:
        known = concrete(self.log_eigenvalues)
        return None if known is None else int(is_live(known).sum())

    def _to_frame(self, x: Array) -> Array:
        quality = self.kernel.quality
        assert isinstance(quality, SeparableQuality)
        return quality._inside(x, self._frame.to_frame(x))

    def _to_world(self, u: Array) -> Array:
        quality = self.kernel.quality
        assert isinstance(quality, SeparableQuality)
        return quality._clip(self._frame.to_world(u))

    def _functions(self, x: Array) -> tuple[Array, Array]:
        """φ at ``(n, d)`` points, as ``(rank, n)`` values times exp(log_scale)."""
        values, log_scale = self._basis.evaluate(self._to_frame(x))
        if self._mixing is not None:
            values = self._mixing.T @ values
        return values, log_scale - self._frame.log_det / 2

    def _coupling_matrix(self) -> Array | None:
        """H, or None where no tie can be split."""
        if self._shear is None:
            return self._coupling
        assert isinstance(self._basis, TensorBasis)
        return _ladder(self._shear, self._basis.indices.astype(self._shear.dtype))

    def _root_times(self, values: Array) -> Array:
        """Features F with L~ = λ_1 FᵀF, from eigenfunction ``values``."""
        if self._coupling is not None or self._shear is not None:
            values += tangent_only(_couple, self, values) / 2
        return jnp.exp((self.log_eigenvalues - self.log_eigenvalues[0]) / 2)[:, None] * values

    def _features(self, x: Array) -> tuple[Array, Array]:
        """F and log s with L~(x, y) = s(x) F(x)·F(y) s(y). Columns of F have length 1 or 0."""
        values, log_scale = self._functions(x)
        features = self._root_times(values)
        size = jax.lax.stop_gradient(jnp.abs(features).max(0))
        features /= jnp.where(size == 0, 1, size)[None]
        length = jax.lax.stop_gradient(jnp.linalg.norm(features, axis=0))
        features /= jnp.where(size == 0, 1, length)[None]
        return features, log_scale + safe_log(size * length) + self.log_eigenvalues[0] / 2

    def _log_det(self, x: Array, mask: Array) -> Array:
        """log det L~ over the masked rows of ``x``."""
        features, log_scale = self._features(x)
        possible = ~has_repeat(x, mask) & ~jnp.any(mask & (log_scale < LOG_ZERO / 2))
        possible &= mask.sum() <= is_live(self.log_eigenvalues).sum()
        value = log_det_gram(features.T, mask & possible) + 2 * jnp.where(mask, log_scale, 0).sum()
        value = jnp.where(possible, value, -jnp.inf)
        if self._tail is not None:
            # Where the tail is lost in rounding, the features give more digits than the matrix.
            log_diagonal = self.kernel.log_amplitude + 2 * self.kernel.quality.log_value(x)
            rounding = 8 * epsilon() * (4 + jnp.abs(log_diagonal) + jnp.abs(self._frame.log_det))
            matters = jnp.any(mask & (log_diagonal - 2 * log_scale > rounding)) | ~possible
            value = jnp.where(matters, self.kernel._log_det(x, mask & matters).value, value)
        return jnp.where(jnp.isnan(x).any() | jnp.isnan(self.log_eigenvalues[0]), jnp.nan, value)

    def _shifted(self, change: Array) -> Self:
        """The spectrum of exp(change) times the kernel."""

        def shift(log_value: Array | None) -> Array | None:
            return None if log_value is None else log_value + change

        return self._replace(
            kernel=self.kernel._replace(log_amplitude=self.kernel.log_amplitude + change),
            log_eigenvalues=self.log_eigenvalues + change,
            _log_missing=shift(self._log_missing),
            _log_ceiling=shift(self._log_ceiling),
            _tail=None if self._tail is None else self._tail.shifted(change),
        )

    def _head(self, rank: int) -> Self:
        """The first ``rank`` eigenfunctions alone, with no tail."""
        missing = self._log_missing if self._tail is None else self._tail.log_powers[0]
        head = self._replace(_tail=None, _refine=None, _log_missing=missing)
        if rank >= self.rank:
            return head
        if missing is not None:
            missing = jax.nn.logsumexp(jnp.append(self.log_eigenvalues[rank:], missing))
        if self._mixing is None:
            assert isinstance(self._basis, TensorBasis)
            head = head._replace(_basis=self._basis._replace(indices=self._basis.indices[:rank]))
        return head._replace(
            log_eigenvalues=self.log_eigenvalues[:rank],
            _log_missing=missing,
            _mixing=None if self._mixing is None else self._mixing[:, :rank],
            _coupling=None if self._coupling is None else self._coupling[:rank, :rank],
        )


def _ladder(shear: Array, indices: Array) -> Array:
    """Σ_ij shear_ij a_i† a_j between Hermite products, with a_j lowering axis j.

    It joins m and n where δ = m - n is e_i - e_j, and is shear_ij √(m_i n_j) there.
    """

    def across(left: Array, right: Array) -> Array:
        """Σ_a (left(m) - left(n))_a (right(m) - right(n))_a for all pairs."""
        own, cross = (left * right).sum(1), left @ right.T
        return own[:, None] + own[None] - cross - cross.T

    total, squares = indices.sum(1), indices * indices
    joined = (across(indices, indices) == 2) & (total[:, None] == total[None])
    both = across(indices, squares)  # Σ δ²(m + n) = 2 m_i + 2 n_j - 2
    apart = squares.sum(1)[:, None] - squares.sum(1)[None]  # Σ δ(m + n) = 2 m_i - 2 n_j
    product = jnp.where(joined, (both + 2 + apart) * (both + 2 - apart) / 16, 0)
    return -across(indices @ shear, indices) / 2 * jnp.sqrt(jax.lax.stop_gradient(product))


def _couple(spectrum: Spectrum, values: Array) -> Array:
    coupling = spectrum._coupling_matrix()
    assert coupling is not None
    return coupling @ values


@compiled()
def _eigenfunctions(spectrum: Spectrum, x: Array) -> Array:
    values, log_scale = spectrum._functions(x.reshape(-1, spectrum.dim))
    return (values * jnp.exp(log_scale)[None]).T.reshape(*x.shape[:-1], spectrum.rank)


@compiled()
def _matrix(spectrum: Spectrum, x: Array, y: Array) -> Array:
    def one(x: Array, y: Array) -> Array:
        (left, log_left), (right, log_right) = spectrum._features(x), spectrum._features(y)
        return left.T @ right * jnp.exp(log_left[:, None] + log_right[None])

    return jnp.vectorize(one, signature="(n,d),(m,d)->(n,m)")(x, y)


def as_spectrum(spectrum: Any) -> Spectrum:
    """``spectrum``, if it is one."""
    if not isinstance(spectrum, Spectrum):
        raise ValueError(
            f"spectrum must be a cd.Spectrum, got {type(spectrum).__name__}. Decompose the "
            "kernel first, as in cd.spectral(kernel)."
        )
    spectrum._refuse_batch()
    return spectrum
