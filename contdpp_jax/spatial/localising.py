"""A model and its trend in a window's own coordinates, and whether they make a DPP there."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.checks import as_float, with_check
from contdpp_jax.numerics.transforms import call_unoptimised, compiled
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.places import Probes, probes_of
from contdpp_jax.spatial.trends import Field
from contdpp_jax.windows.site import Site, place_name

_ROUNDING = 1e-4  # log φ(0) may pass 0 by this, so that a model on the limit survives float32.


class Local(NamedTuple):
    """A process in its window's own coordinates. All is NaN if it does not exist."""

    model: Model  # With the largest intensity.
    peak: Array  # Of the trend.
    shares: Array  # Of that peak, at the survey's points.
    log_fill: Array  # This alone is never NaN for being too large.
    fault: Array  # The first probe at which the trend is not valid, or -1.


def localised(model: Model, site: Site, trend: Any, bound: Any) -> tuple[Local, Field | None]:
    """With the trend as a ``Field``. A concrete process that does not exist is an error."""
    local, field, probes = _unchecked(model, site, trend, bound)
    complain = functools.partial(_refuse, site.dim, probes)
    seen = local.log_fill, local.fault, model
    return with_check(local, lambda: jnp.isnan(local.peak), complain, *seen), field


def largest_alpha(model: Model, site: Site, trend: Any) -> float:
    """The existence limit as ``localised`` would find it."""
    log_fill = float(_unchecked(model, site, trend, None)[0].log_fill)
    return float(model.alpha) * math.exp(-log_fill / site.dim)


def _unchecked(
    model: Model, site: Site, trend: Any, bound: Any
) -> tuple[Local, Field | None, Probes | None]:
    field, probes, values, sizes = None, None, None, (1, 1)
    if trend is not None:
        field = Field.of(trend, site, "trend")
        probes = probes_of(site, field.grids())
        values, sizes = as_float(field.at(probes.places), "trend"), (probes.even, probes.inner)
    unit, bound = as_float(site.unit, "window"), None if trend is None else bound
    local = call_unoptimised(
        _localised, True, model, values, bound, unit, dim=site.dim, sizes=sizes
    )
    return local, field, probes


@compiled("dim", "sizes")
def _localised(
    model: Model,
    values: Array | None,
    bound: Array | None,
    unit: Array,
    dim: int,
    sizes: tuple[int, int],
) -> Local:
    """``values`` are the trend's at the ``Probes``, whose even and inner counts are ``sizes``."""
    values, (even, inner) = jnp.ones(1, unit.dtype) if values is None else values, sizes
    peak = lax.stop_gradient(jnp.nanmax(values) if bound is None else bound)
    model = model._scaled(unit, dim, peak)
    log_fill, shares = lax.stop_gradient(model._log_fill(dim)), values[:inner] / peak
    is_accurate = (shares >= 0) & (shares <= 1 + _ROUNDING)
    fault = jnp.where(is_accurate.all(), -1, is_accurate.argmin())
    spoiler = jnp.where((log_fill <= _ROUNDING) & (fault < 0), 1, jnp.nan).astype(peak.dtype)
    model = jax.tree.map(lambda leaf: leaf * spoiler, model)
    return Local(model, peak * spoiler, shares[:even], log_fill, fault)


def _refuse(dim: int, probes: Probes | None, log_fill: Any, fault: Any, model: Model) -> None:
    if probes is not None and fault >= 0:
        raise ValueError(
            "trend must be finite, not negative and not all zero in the window, with no masked "
            "cell, and no more than any trend_bound. It is not at "
            f"{place_name(probes.places.x[fault])}."
        )
    if np.isnan(log_fill):
        raise ValueError(f"The model's parameters must be positive and finite, got {model}.")
    if log_fill > _ROUNDING:
        at = "" if probes is None else " at the trend's largest value"
        raise ValueError(
            f"alpha={float(model.alpha):.6g} is past the existence limit: no DPP repels so "
            f"strongly at this intensity{at}. The largest valid alpha is "
            f"{float(model.alpha) * math.exp(-log_fill / dim):.6g}."
        )
