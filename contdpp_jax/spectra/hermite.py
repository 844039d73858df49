"""The closed-form spectrum of Gaussian × Gaussian, from Mehler's formula.

On an axis where q = exp(-u²/2) and k has precision p, let β⁴ = 1 + 2p and
b = p / (1 + p + β²). Then λ_n = √π (1 - b) bⁿ and φ_n(u) = √β h_n(βu).
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.spectra.axes import HermiteAxes
from contdpp_jax.spectra.grids import common_axes
from contdpp_jax.spectra.products import listed_logs, top_products
from contdpp_jax.spectra.spectrum import Spectrum
from contdpp_jax.spectra.tail import Tail
from contdpp_jax.spectra.tensor import TensorBasis


def log_geometry(scales: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """log λ_0 and log b on each axis."""
    p = scales**-2
    gap = 1 + xp.sqrt(1 + 2 * p)
    return math.log(math.pi) / 2 - xp.log1p(p / gap), -xp.log1p(gap / p)


@compiled("rank", "count", "exact")
def hermite_spectrum(kernel: Kernel, rank: int, count: int, exact: bool) -> Spectrum:
    """The ``rank`` largest eigenvalues of degree under ``count``; if ``exact``, all the rest."""
    frame, scales, _, coupling = common_axes(kernel)
    log_first, log_ratios = log_geometry(scales)
    log_top = kernel.log_amplitude + frame.log_det + log_first.sum()
    logs = log_ratios[:, None] * jnp.arange(count, dtype=scales.dtype)[None]
    indices, opens = top_products(logs, rank)
    tail = Tail.beyond(indices, opens, log_top, log_ratios)

    p = scales**-2
    frame = frame.stretched((1 + 2 * p) ** -0.25)
    shear = None
    if coupling is not None:
        # Among tied axes β and b are matrix functions of the precision, to first order.
        stretch = coupling * _between(1 / (2 + 4 * p))
        frame = frame._replace(
            forward=frame.forward - frame.forward @ stretch,
            inverse=frame.inverse + stretch @ frame.inverse,
        )
        shear = coupling * _between(1 / (p * jnp.sqrt(1 + 2 * p)))
    axes = HermiteAxes(count)
    return Spectrum(
        kernel,
        log_top + listed_logs(indices, logs),
        frame,
        TensorBasis(axes, axes.cells(kernel.dim), indices),
        _log_missing=None if exact else tail.log_powers[0],
        _tail=tail if exact else None,
        _shear=shear,
    )


def _between(values: Array) -> Array:
    return (values[:, None] + values[None]) / 2
