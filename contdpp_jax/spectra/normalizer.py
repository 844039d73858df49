"""What a normaliser needs of a kernel: its largest eigenvalues, and power sums of the others."""

import abc

from jax import Array

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.symmetric import Contour, log_series
from contdpp_jax.spectra.eigenvalues.base import Eigenvalues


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
        """log det(I + zL), whose derivative in log z is the expected size."""
        return self.values.log_normalizer(log_z) + log_series(self.log_powers, log_z).sum()

    def contour(self, k: Array | int, most: int) -> Contour:
        """The contour of e_k, for k ≤ ``most``."""
        return Contour.around(self.values.logs, k, most, self.log_powers)
