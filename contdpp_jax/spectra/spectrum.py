"""What every decomposition returns: the part of an ``Expansion`` that users may rely on."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.kernel import Kernel, both_in, points_in, refuse_batch
from contdpp_jax.plumbing.checks import refuse_nan
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.plumbing.module import Module
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.spectra.expansion import Expansion


class Spectrum(Module):
    """A kernel's eigenvalues and eigenfunctions, from which a process draws exactly.

    It stands for the kernel L~(x, y) = Σ λ_n φ_n(x) φ_n(y), with orthonormal φ_n, which
    approximates the kernel L that was decomposed. Build one with ``spectral``, ``nystrom`` or
    ``rff``, and give it to ``KDPP`` or ``DPP`` in place of the kernel. After ``condition`` or
    ``from_marginal``, L~ is derived from ``kernel`` and does not approximate it.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
        >>> spectrum = cd.spectral(kernel, rank=32)
        >>> [round(value, 3) for value in jnp.exp(spectrum.log_eigenvalues[:3]).tolist()]
        [0.886, 0.443, 0.222]
    """

    _expansion: Expansion
    _shown = ("kernel", "log_eigenvalues")

    @property
    def kernel(self) -> Kernel:
        """The kernel that was decomposed."""
        return self._expansion.kernel

    @property
    def log_eigenvalues(self) -> Array:
        """The ``(rank,)`` logarithms of the listed eigenvalues, in descending order.

        Those that are lost in rounding are -1e30, which stands for log 0.
        """
        return self._expansion.values.logs

    @property
    def rank(self) -> int:
        """The number of eigenvalues listed."""
        return self._expansion.values.rank

    @property
    def dim(self) -> int:
        """The dimension d of a point."""
        return self.kernel.dim

    @where_committed
    def eigenfunctions(self, x: Any) -> Array:
        """Evaluate the listed eigenfunctions.

        Args:
            x: ``(..., n, d)`` points.

        Returns:
            ``(..., n, rank)`` values, with the functions in the order of ``log_eigenvalues``.

        Raises:
            ValueError: If the points have the wrong shape, or are not finite.
        """
        return _eigenfunctions(self._expansion, points_in(self.kernel, x, "x"))

    @where_committed
    def matrix(self, x: Any, y: Any) -> Array:
        """Evaluate L~ between two sets of points.

        An exact spectrum includes its unlisted terms, and so gives L itself.

        Args:
            x: ``(..., n, d)`` points.
            y: ``(..., m, d)`` points. Their leading axes broadcast with those of ``x``.

        Returns:
            The ``(..., n, m)`` values L~(x_i, y_j).

        Raises:
            ValueError: If the points have the wrong shape, or are not finite.
        """
        return _matrix(self._expansion, *both_in(self.kernel, x, y))

    def __repr__(self) -> str:
        return ("Derived" if self._expansion.is_derived else "") + super().__repr__()


def as_expansion(spectrum: Any) -> Expansion:
    """Check that a user gave one valid ``Spectrum``, and return the ``Expansion`` inside it."""
    if not isinstance(spectrum, Spectrum):
        raise ValueError(
            f"spectrum must be a cd.Spectrum, got {type(spectrum).__name__}. Decompose the "
            "kernel first, as in cd.spectral(kernel)."
        )
    refuse_batch(spectrum.kernel)
    return checked_spectrum(spectrum._expansion)._expansion


def checked_spectrum(expansion: Expansion) -> Spectrum:
    """Wrap ``expansion`` in a ``Spectrum``, and refuse it if its eigenvalues are NaN."""
    message = (
        "The spectrum is NaN. When it was built under a trace, its kernel was invalid or its "
        "similarity was too narrow for the grid of that rank. Give the process the kernel itself, "
        "which needs no grid, or build the spectrum outside jit."
    )
    return Spectrum(expansion.with_logs(refuse_nan(expansion.values.logs, message)))


@compiled()
def _eigenfunctions(expansion: Expansion, x: Array) -> Array:
    values, log_scale = expansion.functions.evaluate(x.reshape(-1, x.shape[-1]))
    return (values * jnp.exp(log_scale)[None]).T.reshape(*x.shape[:-1], len(values))


@compiled()
def _matrix(expansion: Expansion, x: Array, y: Array) -> Array:
    return jnp.vectorize(expansion.matrix, signature="(n,d),(m,d)->(n,m)")(x, y)
