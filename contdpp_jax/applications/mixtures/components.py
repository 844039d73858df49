"""The parameters of a Gaussian mixture."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.arrays import fold_last


class Components(NamedTuple):
    """K slots, each for one weighted Gaussian.

    Where the number of components varies, a slot with no component has the log weight -inf.
    """

    log_weights: Array  # (K,)
    means: Array  # (K, d)
    roots: Array  # (K, d, d), with precision = root rootᵀ
    log_dets: Array  # (K,) log determinants of the roots

    @property
    def present(self) -> Array:
        """Whether each slot holds a component."""
        return self.log_weights > -math.inf

    def log_joint(self, data: Array) -> Array:
        """Return log π_j N(y_i; μ_j, Σ_j) for ``(n, d)`` rows y and weights π, as ``(K, n)``."""
        dim = data.shape[1]
        offsets = data[None] - self.means[:, None]
        white = offsets * self.roots if dim == 1 else offsets @ self.roots
        constant = self.log_weights + self.log_dets - dim * math.log(2 * math.pi) / 2
        return constant[:, None] - fold_last(jnp.add, white * white) / 2

    def membership(self, data: Array) -> Array:
        """The probability that each row belongs to each component, as ``(K, n)``."""
        return jax.nn.softmax(self.log_joint(data), axis=0)


class SweepInfo(NamedTuple):
    """What a sweep reports beside its new state."""

    counts: Array  # (K,) numbers of rows assigned to each component of the new state.
