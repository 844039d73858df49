"""A separable similarity at unit scale, and how finely a grid must sample it."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.arrays import fold_last, safe_log
from contdpp_jax.numerics.quadrature import panel_rule
from contdpp_jax.plumbing.module import Module


class Correlation(Module):
    """k = Π profile(r_a) over the axes a of a scaled difference r.

    Attributes:
        panel: The width, in scales, of a 16-node quadrature panel that resolves k to rounding.
        widest_panel: The width beyond which a panel gives eigenvalues that cannot be trusted.
        is_kinked: Whether a derivative of the profile jumps at r = 0.
        is_gaussian: Whether k is Gaussian, so that its matrix has a square root in closed form.
    """

    panel: ClassVar[float] = 1.0
    widest_panel: ClassVar[float] = 3.0
    is_kinked: ClassVar[bool] = False
    is_gaussian: ClassVar[bool] = False

    @abc.abstractmethod
    def profile(self, r: Array) -> Array:
        """One axis's factor, elementwise."""

    def integral(self, r: Array) -> Array:
        """Integrate ``profile`` from 0 to each of ``(n,)`` distances."""
        # The panels cover [0, 1], and halve in width towards 0, where the profile has its peak.
        edges = jnp.pad(2.0 ** jnp.arange(-16, 1, dtype=r.dtype), (1, 0))
        nodes, weights = panel_rule(edges, 8)
        return r * (self.profile(r[:, None] * nodes[None]) @ weights)

    def product(self, r: Array) -> Array:
        """Evaluate k at ``(..., d)`` scaled differences, giving ``(...)`` values."""
        return fold_last(jnp.multiply, self.profile(r))

    def log_product(self, r: Array) -> Array:
        """Evaluate log k, which unlike k does not underflow in high dimension."""
        return safe_log(self.profile(r)).sum(-1)


class GaussianCorrelation(Correlation):
    """The correlation with profile exp(-r²/2)."""

    panel = 2.5
    widest_panel = 6.5
    is_gaussian = True

    def profile(self, r: Array) -> Array:
        return jnp.exp(-r * r / 2)

    def product(self, r: Array) -> Array:
        return jnp.exp(self.log_product(r))

    def log_product(self, r: Array) -> Array:
        return -fold_last(jnp.add, r * r) / 2


class LaplaceCorrelation(Correlation):
    """The correlation with profile exp(-|r|)."""

    panel = 0.25
    widest_panel = 4.0
    is_kinked = True

    def profile(self, r: Array) -> Array:
        return jnp.exp(-jnp.abs(r))

    def integral(self, r: Array) -> Array:
        return -jnp.expm1(-r)

    def product(self, r: Array) -> Array:
        return jnp.exp(self.log_product(r))

    def log_product(self, r: Array) -> Array:
        return -fold_last(jnp.add, jnp.abs(r))
