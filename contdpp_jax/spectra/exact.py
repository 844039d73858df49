"""An expansion that keeps every Hermite term, listed or not, so that L~ is L itself."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.matrices import kernel_log_det
from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.linalg import safe_log
from contdpp_jax.numerics.symmetric import Contour, shift_powers
from contdpp_jax.numerics.transforms import spoil_derivative
from contdpp_jax.spectra.eigenfunctions.products import Products
from contdpp_jax.spectra.eigenvalues.multi_indices import block_logs, log_tails
from contdpp_jax.spectra.eigenvalues.tailed import TERMS, Tailed
from contdpp_jax.spectra.expansion import Expansion, map_points

_ROUNDINGS = 8  # Errors of ε that make up one in the logarithm of a diagonal entry.
_TIED = 1e-3  # Axes whose log b are this close in ratio are tied.
_WEIGHTLESS = 1e-4  # A tail that gives fewer points than this cannot bias a derivative.


class ExactExpansion(Expansion):
    """Draws need nothing new: ``Tailed`` chooses the labels, and ``Products`` spans any."""

    values: Tailed
    functions: Products
    shear: Array | None = None  # That of the ``Ladder``, where a covariance can split a tie.

    def matrix(self, x: Array, y: Array) -> Array:
        return self.kernel.matrix(x, y)

    def intensity(self, contour: Contour, x: Array) -> Array:
        from_tail = jax.vmap(lambda point: self._tail_intensity(contour, point))
        width = self.values.rank * TERMS * x.shape[1]
        return super().intensity(contour, x) + map_points(from_tail, x, width)

    def _log_det(self, x: Array, mask: Array, features: Array, log_scale: Array) -> Array:
        """From the kernel's matrix; but where the tail is lost in rounding, the list is sharper."""
        listed = super()._log_det(x, mask, features, log_scale)
        log_diagonal = self.kernel.log_amplitude + 2 * self.kernel.quality.log_value(x)
        magnitude = 4 + jnp.abs(log_diagonal) + jnp.abs(self.functions.frame.log_det)
        unlisted = log_diagonal - 2 * log_scale > _ROUNDINGS * epsilon() * magnitude
        matters = jnp.any(mask & unlisted) | (listed == -jnp.inf)
        return jnp.where(matters, kernel_log_det(self.kernel, x, mask & matters).value, listed)

    def _tail_intensity(self, contour: Contour, x: Array) -> Array:
        """zλ / (1 + zλ) = Σ_s -(-zλ)^s, summed over the tail in closed form, at one point."""
        tail, frame = self.values, self.functions.frame
        phases = jnp.broadcast_to(-contour.phases[:, None], (len(contour.phases), TERMS))
        logs = shift_powers(self._log_diagonals(frame.locate(x)), contour.log_radius)
        part = -contour.average(jnp.cumprod(phases, 1)) @ jnp.exp(logs - frame.log_det)
        if self.shear is None:
            return part
        # The blocks do not follow a tie between axes as it splits, so say so where that matters.
        gaps = jnp.abs(tail.log_ratios[:, None] / tail.log_ratios[None] - 1) + jnp.eye(len(x))
        weighty = tail.log_unlisted() + contour.log_radius > math.log(_WEIGHTLESS)
        matters = (gaps.min() < _TIED) & weighty
        return part + spoil_derivative(self.shear, matters).sum() * matters.astype(part.dtype)

    def _log_diagonals(self, u: Array) -> Array:
        """log Σ λ^s φ(u)² over the tail at one point, for s = 1, ..., TERMS."""
        tail, basis = self.values, self.functions.basis
        values, log_scale = basis.balanced(u[:, None])
        squares = safe_log(values[..., 0].T ** 2) + 2 * log_scale
        decay = tail.log_ratios[:, None] * np.arange(basis.count, dtype=u.dtype)[None]

        def total(s: Array) -> Array:
            logs = squares + s * decay
            tails = log_tails(logs, safe_log(jnp.zeros_like(u)))
            blocks = block_logs(basis.indices, tail.opens, logs, tails)
            return s * tail.log_top + jax.nn.logsumexp(blocks)

        return jax.vmap(total)(jnp.arange(1, TERMS + 1, dtype=u.dtype))
