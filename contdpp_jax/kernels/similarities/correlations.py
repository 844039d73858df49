"""A separable similarity at unit scale, and how finely a grid must sample it."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.linalg import fold_last, safe_log
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.quadrature import panel_rule


class Correlation(Module):
    """k = Π profile(r_a) over the axes a of a scaled difference r."""

    # Widths of a 16-node quadrature panel, in scales.
    panel: ClassVar[float] = 1.0  # Resolves k to rounding.
    widest_panel: ClassVar[float] = 3.0  # Beyond this the eigenvalues cannot be trusted.
    is_kinked: ClassVar[bool] = False  # Whether the slope jumps at r = 0.
    is_gaussian: ClassVar[bool] = False  # If so, its matrix has a square root in closed form.

    @abc.abstractmethod
    def profile(self, r: Array) -> Array:
        """One axis's factor, elementwise."""

    def integral(self, r: Array) -> Array:
        """That of ``profile`` from 0 to each of ``(n,)`` distances."""
        nodes, weights = panel_rule(jnp.pad(2.0 ** jnp.arange(-16, 1, dtype=r.dtype), (1, 0)), 8)
        return r * (self.profile(r[:, None] * nodes[None]) @ weights)

    def product(self, r: Array) -> Array:
        """k, from ``(..., d)`` to ``(...)``."""
        return fold_last(jnp.multiply, self.profile(r))

    def log_product(self, r: Array) -> Array:
        """Log k, which does not underflow in high dimension."""
        return safe_log(self.profile(r)).sum(-1)


class GaussianCorrelation(Correlation):
    panel, widest_panel, is_gaussian = 2.5, 6.5, True

    def profile(self, r: Array) -> Array:
        return jnp.exp(-r * r / 2)

    def product(self, r: Array) -> Array:
        return jnp.exp(self.log_product(r))

    def log_product(self, r: Array) -> Array:
        return -fold_last(jnp.add, r * r) / 2


class LaplaceCorrelation(Correlation):
    panel, widest_panel, is_kinked = 0.25, 4.0, True

    def profile(self, r: Array) -> Array:
        return jnp.exp(-jnp.abs(r))

    def integral(self, r: Array) -> Array:
        return -jnp.expm1(-r)

    def product(self, r: Array) -> Array:
        return jnp.exp(self.log_product(r))

    def log_product(self, r: Array) -> Array:
        return -fold_last(jnp.add, jnp.abs(r))
