"""The parameters of a Gaussian mixture."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.linalg import fold_last


class Components(NamedTuple):
    """Where the size varies, a slot with no component has the log weight -inf."""

    log_weights: Array  # (K,)
    means: Array  # (K, d)
    roots: Array  # (K, d, d), with precision = root rootᵀ
    log_dets: Array  # of the roots

    @property
    def present(self) -> Array:
        return self.log_weights > -math.inf

    def log_joint(self, data: Array) -> Array:
        """Log π_j N(y_i; μ_j, Σ_j) as ``(K, n)``."""
        dim = data.shape[1]
        offsets = data[None] - self.means[:, None]
        white = offsets * self.roots if dim == 1 else offsets @ self.roots
        constant = self.log_weights + self.log_dets - dim * math.log(2 * math.pi) / 2
        return constant[:, None] - fold_last(jnp.add, white * white) / 2

    def membership(self, data: Array) -> Array:
        """The chance that each row is of each component, as ``(K, n)``."""
        return jax.nn.softmax(self.log_joint(data), axis=0)


class SweepInfo(NamedTuple):
    counts: Array  # Rows assigned to each component of the new state.
