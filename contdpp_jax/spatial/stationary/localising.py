"""Convert a model and its trend to local coordinates, and check that the DPP exists.

In *local* coordinates the window's bounding box is centred on 0, and its longest side is 1. A
process with a trend is described by the stationary model at its largest intensity, and by the trend
as a share of its peak.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.plumbing.checks import as_float, concrete, with_check
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled
from contdpp_jax.spatial.fields.places import Probes, probes_of
from contdpp_jax.spatial.fields.trends import Field
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.spatial.stationary.split import Shares
from contdpp_jax.windows.site import Site, place_name

# Log φ(0) may exceed 0 by this much, so that a model on the existence limit survives float32. A
# trend may exceed its peak by the same share.
_ROUNDING = 1e-4


class Local(NamedTuple):
    """A process in its window's local coordinates.

    Attributes:
        model: The model at the largest intensity. Its leaves are NaN if the process is invalid.
        peak: The trend's largest value, or 1 with no trend. It is NaN if the process is invalid.
        shares: The trend divided by its peak, on a quadrature rule for the window.
        log_fill: Log φ(0) at the largest intensity. It keeps its value past the existence limit.
        fault: The index of the first probe at which the trend is not valid, or -1.
    """

    model: Model
    peak: Array
    shares: Shares
    log_fill: Array
    fault: Array


def localised(model: Model, site: Site, trend: Any, bound: Any) -> tuple[Local, Field | None]:
    """Return the process in local coordinates, and its trend as a ``Field`` if it has one.

    A concrete process that does not exist is an error, and a traced one gives NaN.
    """
    local, field, probes = _unchecked(model, site, trend, bound)
    complain = functools.partial(_refuse, site.dim, probes)
    seen = local.log_fill, local.fault, model
    return with_check(local, lambda: jnp.isnan(local.peak), complain, *seen), field


def largest_alpha(model: Model, site: Site, trend: Any) -> float:
    """Return the existence limit on alpha in the map's unit, as ``localised`` would find it."""
    log_fill = float(_unchecked(model, site, trend, None)[0].log_fill)
    return float(model.alpha) * math.exp(-log_fill / site.dim)


def _unchecked(
    model: Model, site: Site, trend: Any, bound: Any
) -> tuple[Local, Field | None, Probes | None]:
    """Return the results of ``localised`` and the trend's probes, without checking existence."""
    field = None
    probes = None
    values = None
    weights: Any = np.ones(1)
    if trend is not None:
        field = Field.of(trend, site, "trend")
        probes = probes_of(site, field.grids())
        values = as_float(field.at(probes.places), "trend")
        if bound is not None and field.grids() == (None,) and _may_hide_a_peak(values, bound):
            probes = probes_of(site, field.grids(), is_fine=True)
            values = as_float(field.at(probes.places), "trend")
        weights = probes.weights
    unit, weights = as_float(site.unit, "window"), as_float(weights, "window")
    bound = None if trend is None else bound
    local = call_unoptimised(_localised, True, model, values, weights, bound, unit, dim=site.dim)
    return local, field, probes


def _may_hide_a_peak(values: Array, bound: Array) -> bool:
    """Whether a peak up to ``bound`` could hold a share of the points between the usual probes."""
    known = concrete((values, bound))
    return known is None or known[1] > 20 * np.nanmedian(known[0])


@compiled("dim")
def _localised(
    model: Model, values: Array | None, weights: Array, bound: Array | None, unit: Array, dim: int
) -> Local:
    """Build a ``Local`` from the trend's ``values`` at its ``Probes``, which have ``weights``.

    ``unit`` is the local unit of length, as measured on the map.
    """
    values = jnp.ones(1, unit.dtype) if values is None else values
    peak = lax.stop_gradient(jnp.nanmax(values) if bound is None else bound)
    model = model._scaled(unit, dim, peak)
    log_fill = lax.stop_gradient(model._log_fill(dim))
    shares = values[: len(weights)] / peak
    is_valid = (shares >= 0) & (shares <= 1 + _ROUNDING)
    fault = jnp.where(is_valid.all(), -1, is_valid.argmin())
    one_or_nan = jnp.where((log_fill <= _ROUNDING) & (fault < 0), 1, jnp.nan).astype(peak.dtype)
    model = jax.tree.map(lambda leaf: leaf * one_or_nan, model)
    return Local(model, peak * one_or_nan, Shares(shares, weights), log_fill, fault)


def _refuse(dim: int, probes: Probes | None, log_fill: Any, fault: Any, model: Model) -> None:
    """Raise the error that says why a process is invalid, if it is."""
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
