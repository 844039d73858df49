"""Tilts: likelihoods that multiply a k-DPP's density, with one factor for each point."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.quality import Gaussian
from contdpp_jax.kernels.separable import standardise
from contdpp_jax.numerics.linalg import inverse_lower
from contdpp_jax.plumbing.checks import as_finite
from contdpp_jax.plumbing.module import Module, replace
from contdpp_jax.plumbing.traced import point_like, trace_call


class GaussianTilt(Module):
    """A Gaussian log-likelihood for each point, to pass to ``Gibbs`` as its ``tilt``.

    For point i at x it is shift_i·x - xᵀ precision_i x / 2. A Gaussian quality absorbs it exactly,
    so the chain mixes however sharp the likelihood is.

    Args:
        precision: ``(k, d, d)`` precision matrices, which are inverse covariances.
        shift: ``(k, d)`` vectors. For an observation y_i of point i, the shift is precision_i y_i.

    Raises:
        ValueError: If the shapes do not agree, or an entry is not finite.

    Examples:
        >>> cd.GaussianTilt(jnp.ones((3, 1, 1)), jnp.zeros((3, 1)))(0, jnp.array([2.0]))
        Array(-2., dtype=float32)
    """

    def __init__(self, precision: Any, shift: Any) -> None:
        self.precision = as_finite(precision, "precision")
        self.shift = as_finite(shift, "shift")
        if self.shift.ndim != 2 or self.precision.shape != (*self.shift.shape, self.shift.shape[1]):
            raise ValueError(
                f"precision must have shape (k, d, d) and shift (k, d), got {self.precision.shape} "
                f"and {self.shift.shape}."
            )

    def __call__(self, i: Array | int, x: Array) -> Array:
        """Evaluate the log-likelihood of one point.

        Args:
            i: The point's label, from 0 to k - 1. It may be traced.
            x: The point's ``(d,)`` position.

        Returns:
            The scalar shift_i·x - xᵀ precision_i x / 2.
        """
        return ((self.shift[i] - (self.precision[i] * x[None]).sum(1) / 2) * x).sum()

    def _absorbed(self, quality: Gaussian, i: Array) -> Gaussian:
        """Return the Gaussian quality whose square is ∝ q² times the likelihood of point i."""
        frame = standardise(quality).frame
        inverse = frame.matrices()[1]
        prior = 2 * inverse.T @ inverse
        precision = prior + self.precision[i]
        shift = prior @ frame.loc + self.shift[i]
        if quality.dim == 1:
            loc = shift / precision[0]
            return replace(quality, loc=loc, scale=jnp.sqrt(2 / precision[0]), cov=None)
        root = inverse_lower(jnp.linalg.cholesky(precision))
        return replace(quality, loc=root.T @ (root @ shift), scale=None, cov=2 * root.T @ root)


def snapshot_tilt(tilt: Any, dim: int) -> Any:
    """Trace a user's ``tilt(i, x)`` as it is now. See ``plumbing.traced`` for why."""
    if tilt is None or type(tilt) is GaussianTilt:
        return tilt
    return trace_call(tilt, "tilt(i, x)", jax.ShapeDtypeStruct((), jnp.int32), point_like(dim))
