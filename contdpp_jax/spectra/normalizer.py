"""What a normaliser needs of a kernel: its largest eigenvalues, and power sums of the others."""

import abc

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.numerics.checks import float_type
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.symmetric import Contour, log_series
from contdpp_jax.spectra.eigenvalues.base import Eigenvalues
from contdpp_jax.spectra.eigenvalues.listed import Listed


class Normalizer(Module):
    """``log_powers`` is log Σλ^s over the eigenvalues that are not listed, for s = 1, 2, ..."""

    log_powers: Array

    @property
    @abc.abstractmethod
    def kernel(self) -> Kernel:
        """The kernel L."""

    @property
    @abc.abstractmethod
    def values(self) -> Eigenvalues:
        """The listed eigenvalues."""

    @abc.abstractmethod
    def error(self, log_z: Array | float) -> Array:
        """About how far log det(I + zL) may be from its value here."""

    def log_total(self, log_z: Array) -> Array:
        """Log det(I + zL), whose derivative in log z is the expected size."""
        return self.values.log_normalizer(log_z) + log_series(self.log_powers, log_z).sum()

    def contour(self, k: Array | int, most: int) -> Contour:
        """The contour of e_k, for k ≤ ``most``."""
        return Contour.around(self.values.logs, k, most, self.log_powers)


class OnNodes(Normalizer):
    """From a matrix on some nodes. Its difference from a ``coarse`` one shows a rule's error."""

    source: Kernel
    listed: Listed
    log_lost: Array  # The mass that lies beyond the nodes, or that rounding may have moved.
    coarse: "OnNodes | None" = None

    @property
    def kernel(self) -> Kernel:
        return self.source

    @property
    def values(self) -> Eigenvalues:
        return self.listed

    def error(self, log_z: Array | float) -> Array:
        log_z = jnp.asarray(log_z, float_type())
        gap = 0 if self.coarse is None else self.log_total(log_z) - self.coarse.log_total(log_z)
        return jnp.abs(gap) + jnp.exp(self.log_lost + log_z)
