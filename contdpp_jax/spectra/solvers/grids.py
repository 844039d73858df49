"""How many quadrature panels an axis gets, and how far they reach.

A *panel* is an interval with a 16-node Gauss-Legendre rule. It must be narrow enough for both the
quality and the similarity. A grid must cover the density's ``bulk``, and need not go beyond its
``reach``. All lengths are in the quality's frame.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.kernels.separable import TO_THE_WALK, axis_factors, known_scales
from contdpp_jax.limits import MAX_PANELS
from contdpp_jax.plumbing.checks import round_up
from contdpp_jax.spectra.errors import SpectrumLimitError

# The usual budget of panels. Their 1,024 nodes take about a second to decompose.
_USUAL_PANELS = 64

# The width of the widest panel that resolves a quality's profile.
QUALITY_PANEL = 2.0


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
    # A density that reaches no further than this needs only half the usual panels.
    light_tail_reach = 10
    return _USUAL_PANELS // 2 if density.reach <= light_tail_reach else _USUAL_PANELS


def enough_panels(kernel: Kernel, panels: int, method: str) -> int:
    """Return ``panels``, or more if the kernel needs more to cover the quality's bulk.

    The similarity's scales count only if they are concrete. ``method`` names the caller in errors.
    """
    density, correlation = axis_factors(kernel, method)
    panels = max(panels, 2 * math.ceil(density.bulk / QUALITY_PANEL / 2))
    scales = known_scales(kernel)
    if scales is None:
        return panels
    # This factor keeps a count made in float64 sufficient when it is checked in float32.
    margin = 1.001
    needed = 2 * margin * density.bulk / (correlation.widest_panel * scales.min())
    if needed > MAX_PANELS:
        raise SpectrumLimitError(
            f"The similarity's scale is {scales.min():.3g} of the quality's, which would take "
            f"{method} {needed:.0f} quadrature panels on an axis; the limit is {MAX_PANELS}. "
            f"Points this far apart barely repel. {TO_THE_WALK}"
        )
    # A grid that must be refined is made this much finer, so that the scale can shrink further.
    headroom = 1.5
    return panels if needed <= panels else min(round_up(headroom * needed), MAX_PANELS)


def half_widths(kernel: Kernel, scales: Array, panels: int) -> Array:
    """How far each axis's grid reaches; NaN if ``panels`` cannot resolve the kernel.

    The widths come in steps, so that a small change of a scale leaves the grid alone.
    """
    density, correlation = axis_factors(kernel)
    scales = lax.stop_gradient(scales)
    width = jnp.minimum(2 * correlation.panel * scales, QUALITY_PANEL)
    # This arbitrary number keeps the steps away from round values of the scale.
    offset = 0.137
    stepped = jnp.exp2(jnp.floor(2 * jnp.log2(panels * width / 2) + offset) / 2)
    half = jnp.clip(stepped, density.bulk, density.reach)
    return jnp.where(2 * half / panels <= correlation.widest_panel * scales, half, jnp.nan)
