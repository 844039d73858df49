"""What Nyström and Fourier features share: the quality as a factor, and a product envelope.

Let ψ_m be orthonormal functions on each axis that span the features' factors, and w_m > 0.
By Cauchy-Schwarz, f(u)² ≤ ‖f‖²_w Π_a Σ_m w_m ψ_m(u_a)², where ‖f‖²_w weights f's squared
coefficients by 1 / Π w. With w a small power of the factors' singular values, the bound
holds only a few times the mass of f², where a bound by q² can hold millions of times it.
"""

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.base import SeparableQuality
from contdpp_jax.numerics.cells import Cells
from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.spectra.axes import PiecewiseAxes, split_edges
from contdpp_jax.spectra.basis import Basis

MAX_ENVELOPE_DIM = 6
MAX_DENSE_RANK = 4096


class WeightedBasis(Basis):
    """Features whose log scale is that of the normalised quality."""

    quality: SeparableQuality
    cells: Cells | None


def axis_envelope(
    left: Array, singular: Array, half_width: Array, power: float
) -> tuple[Cells, Array]:
    """Cells above Σ w ψ² on each axis, and 1 / √w, from ``(d, nodes, m)`` singular vectors.

    ``power`` is how an eigenvalue of the kernel goes with a singular value.
    """
    left, singular = lax.stop_gradient((left, singular))
    relative = singular / singular[:, :1]
    kept = relative > 4 * epsilon()
    roots = jnp.where(kept, relative, 1) ** (power * (0.08 + 0.07 * len(left)) / 2)
    axes = PiecewiseAxes.through(left * (roots * kept)[:, None], half_width)

    def height(u: Array) -> Array:
        return 1.03 * jnp.linalg.norm(axes.values(u.T), axis=0).T[..., None]

    return Cells.above(height, split_edges(axes.edges(), 8), floor=2e-3), kept / roots
