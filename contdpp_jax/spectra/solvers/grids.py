"""How many quadrature panels an axis gets, and how far they reach."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.kernels.separable import TO_THE_WALK, axis_factors, known_scales
from contdpp_jax.limits import MAX_PANELS
from contdpp_jax.numerics.checks import round_up
from contdpp_jax.spectra.errors import SpectrumLimitError

_USUAL_PANELS = 64  # 1,024 nodes, whose decomposition takes about a second.
QUALITY_PANEL = 2.0  # The widest panel that resolves a quality's profile.
_LIGHT_TAIL = 10  # A density with at most this reach needs only half the usual panels.
_ROUNDING = 1.001  # Keeps a count made in float64 sufficient when it is checked in float32.
_HEADROOM = 1.5  # A finer grid leaves room for the scale to shrink further.
_STEP_OFFSET = 0.137  # Arbitrary. It keeps the steps of ``half_widths`` off round scales.


def ideal_panels(kernel: Kernel) -> int:
    """Enough panels to resolve a concrete kernel to rounding, within a modest budget."""
    density, correlation = axis_factors(kernel)
    scales: Any = known_scales(kernel)
    width = min(correlation.panel * scales.min(), QUALITY_PANEL)
    return round_up(min(2 * density.reach / width, _USUAL_PANELS), _USUAL_PANELS // 4)


def default_panels(kernel: Kernel) -> int:
    """The panels to use whatever the leaves' values, so that new values do not recompile."""
    density, correlation = axis_factors(kernel)
    return _USUAL_PANELS if correlation.is_kinked else density_panels(density)


def density_panels(density: AxisDensity) -> int:
    """Panels out to the density's reach, for functions that are smooth on its own scale."""
    if density.is_bounded:
        return _USUAL_PANELS // 4
    return _USUAL_PANELS // 2 if density.reach <= _LIGHT_TAIL else _USUAL_PANELS


def enough_panels(kernel: Kernel, panels: int, method: str) -> int:
    """``panels``, or more if concrete scales need more to cover the quality's bulk."""
    density, correlation = axis_factors(kernel, method)
    panels = max(panels, 2 * math.ceil(density.bulk / QUALITY_PANEL / 2))
    scales = known_scales(kernel)
    if scales is None:
        return panels
    needed = 2 * _ROUNDING * density.bulk / (correlation.widest_panel * scales.min())
    if needed > MAX_PANELS:
        raise SpectrumLimitError(
            f"The similarity's scale is {scales.min():.3g} of the quality's, which would take "
            f"{method} {needed:.0f} quadrature panels on an axis; the limit is {MAX_PANELS}. "
            f"Points this far apart barely repel. {TO_THE_WALK}"
        )
    return panels if needed <= panels else min(round_up(_HEADROOM * needed), MAX_PANELS)


def half_widths(kernel: Kernel, scales: Array, panels: int) -> Array:
    """How far each axis's grid reaches; NaN if ``panels`` cannot resolve the kernel.

    The widths come in steps, so that a small change of a scale leaves the grid alone.
    """
    density, correlation = axis_factors(kernel)
    scales = lax.stop_gradient(scales)
    width = jnp.minimum(2 * correlation.panel * scales, QUALITY_PANEL)
    stepped = jnp.exp2(jnp.floor(2 * jnp.log2(panels * width / 2) + _STEP_OFFSET) / 2)
    half = jnp.clip(stepped, density.bulk, density.reach)
    return jnp.where(2 * half / panels <= correlation.widest_panel * scales, half, jnp.nan)
