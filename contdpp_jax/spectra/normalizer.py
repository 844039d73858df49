"""What a normaliser needs of a kernel: its largest eigenvalues, and power sums of the others."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.numerics.checks import float_type
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.symmetric import Contour, log_series
from contdpp_jax.spectra.eigenvalues.base import Eigenvalues
from contdpp_jax.spectra.eigenvalues.listed import Listed


class Normalizer(Module):
    """The normalisers of a kernel's DPP and k-DPPs, with an estimate of their error.

    ``log_powers`` is log Σλ^s over the eigenvalues that are not listed, for s = 1, 2, ...
    """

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
        """Estimate the absolute error of ``log_total(log_z)``."""

    def log_total(self, log_z: Array) -> Array:
        """Return log det(I + zL), whose derivative in log z is the expected size."""
        return self.values.log_normalizer(log_z) + log_series(self.log_powers, log_z).sum()

    def contour(self, k: Array | int, most: int) -> Contour:
        """The contour whose integral is e_k, the normaliser of sets of k, for k ≤ ``most``."""
        return Contour.around(self.values.logs, k, most, self.log_powers)


class OnNodes(Normalizer):
    """A normaliser from the kernel's matrix on quadrature nodes, or on rows of data.

    ``coarse`` is the result of a rule with fewer nodes. The difference between the two estimates
    the error of the quadrature.
    """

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
        lost = jnp.exp(self.log_lost + log_z)
        if self.coarse is None:
            return lost
        gap = self.log_total(log_z) - self.coarse.log_total(log_z)
        return jnp.maximum(jnp.abs(gap), self._least_error(log_z)) + lost

    def _least_error(self, log_z: Array) -> Array:
        """Return a floor for the error, for scales at which both rules err by the same amount.

        That happens when the nodes resolve only part of the kernel. So the floor follows the
        smaller of two expected counts: the points from the listed eigenvalues, and all the others.
        """
        # This comes from comparisons with much finer rules. It is not a proven bound.
        error_per_point = 1e-3
        listed = jax.nn.sigmoid(self.listed.logs + log_z).sum()
        others = jnp.exp(self.log_powers[0] + log_z)
        return error_per_point / (1 / listed + 1 / others)
