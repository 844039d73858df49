"""The log density of observed patterns under a process, by the method that suits their size.

``methods.py`` chooses the method. This file evaluates the trend where that method needs it, calls
``likelihood.py`` or ``blockwise.py``, and converts the result to the map's units.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.limits import MAX_SPATIAL_POINTS
from contdpp_jax.plumbing.checks import (
    array_module,
    as_float,
    concrete,
    is_traced,
    refuse_nan,
    round_up,
)
from contdpp_jax.plumbing.devices import reshaped
from contdpp_jax.plumbing.meshes import outside_the_trace
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import compiled, detached, eagerly
from contdpp_jax.spatial.fields.places import Places, probes_of
from contdpp_jax.spatial.fields.trends import Field
from contdpp_jax.spatial.patterns import compact
from contdpp_jax.spatial.scores import blockwise, likelihood
from contdpp_jax.spatial.scores.focus import Focus, focus_of
from contdpp_jax.spatial.scores.grid import (
    LEAST_RESOLUTION,
    Grid,
    count_to_resolve,
    grid_of,
    places_of,
)
from contdpp_jax.spatial.scores.likelihood import Trend
from contdpp_jax.spatial.scores.methods import (
    MOST_ON_ONE_GRID,
    Method,
    method_for,
    nan_unless_local,
    on_one_grid,
)
from contdpp_jax.spatial.scores.tiling import CROWDED, places_in, tiling_of
from contdpp_jax.spatial.stationary.localising import Local
from contdpp_jax.spatial.stationary.locality import NOT_LOCAL
from contdpp_jax.windows.site import LocalPatterns, Site

TREND_PEAK = 2
"""A guess at the largest value of a traced trend, over its mean."""


class ScoringRequirements(NamedTuple):
    """What is known about scoring when a process is built, for use if it is traced later.

    Attributes:
        resolution: The resolution that suits the model, or None if the model was traced.
        method: The method for the model, or the message that says why there is none. It is None if
            the model was traced.
        chosen: The user's resolution, if one was given.
    """

    resolution: float | None
    method: Method | str | None
    chosen: int | None

    @staticmethod
    def of(local: Local, site: Site, chosen: int | None) -> "ScoringRequirements":
        model = concrete(local.model)
        region = site.region
        if model is None:
            return ScoringRequirements(None, None, chosen)
        count = count_to_resolve(model, region, MOST_ON_ONE_GRID)
        expected = float(model.intensity) * region.area
        if chosen is None and expected <= MOST_ON_ONE_GRID:
            return ScoringRequirements(count, Method(int(count)), chosen)
        try:
            method = method_for(region, chosen or count, expected, model, model._can_be_sharp)
        except ValueError as refusal:  # The process may still be wanted for its draws.
            capped = round_up(min(count, 2 * MAX_SPATIAL_POINTS))
            return ScoringRequirements(capped, str(refusal), chosen)
        return ScoringRequirements(round_up(count), method, chosen)


def chosen_method(
    site: Site,
    local: Local,
    found: LocalPatterns,
    needs: ScoringRequirements,
    field: Field | None,
    is_guess: bool,
) -> Method | Focus:
    """Return a focus on a narrow peak, the model's own method, or one that suits the patterns.

    An MCMC sampler's first guess at the parameters may imply far too many points. If ``is_guess``,
    such a model also gets the method that suits the patterns.
    """
    far_off = 3  # A guess is far off if it implies over this many times the patterns' points.
    mask = concrete(found.mask)
    size = found.mask.shape[-1] if mask is None else int(mask.sum(-1).max(initial=0))
    seen = max(size, LEAST_RESOLUTION) * (TREND_PEAK if field is not None else 1)
    if field is not None and not is_traced(field):
        resolution = needs.chosen or (None if is_guess else needs.resolution)
        with outside_the_trace():
            if focus := _focus(site, field, resolution, size):
                return focus
    is_far_off = is_guess and needs.chosen is None and (needs.resolution or 0) > far_off * seen
    if needs.method is None or is_far_off:
        return method_for(site.region, needs.chosen or seen, size, None, local.model._can_be_sharp)
    if isinstance(needs.method, str):
        raise ValueError(needs.method)
    return needs.method


def _focus(site: Site, field: Field, resolution: float | None, size: int) -> Focus | None:
    """Return any focus of a concrete trend. With no ``resolution``, it suits ``size`` points."""
    probes = probes_of(site, field.grids())
    if resolution is None:
        values = np.asarray(field.at(probes.places), float)[: len(probes.weights)]
        resolution = size * values.max() / (values @ probes.weights)
    return focus_of(field.at, probes, field.grids(), resolution, size)


def log_densities(
    site: Site,
    local: Local,
    field: Field | None,
    found: LocalPatterns,
    method: Method | Focus,
    is_guess: bool,
    is_quiet: bool,
) -> Array:
    """Return each pattern's log density, with respect to Lebesgue measure on the map.

    The result has the batch shape of ``found``. It is NaN if the resolution is too low.
    """
    sets_at_once = 32  # An eager call reports its progress after each chunk of this many sets.
    most_factored = 8192  # The most points of a pattern on one grid, which factors their matrix.
    xp = array_module(found)
    both, mask = compact(PointSet(xp.concatenate([found.x, found.u], -1), found.mask))
    x, u = xp.split(both, 2, -1)
    at_points = None if field is None else trend_at(field, x, u, mask)
    sets = PointSet(u, mask)
    blocks = None
    if isinstance(method, Method) and method.design is not None:
        tiling = tiling_of(site.region, method.design, field is not None)
        blocks = blockwise.Blocks.of(tiling, sets, method.resolution, is_quiet)
        if blocks is None:
            method = on_one_grid(max(method.resolution, mask.shape[1]), site.dim, CROWDED)
    if blocks is not None:
        values = _in_blocks(site, local, field, blocks, at_points, is_guess)
    elif mask.shape[1] > most_factored:
        raise ValueError(CROWDED)
    else:
        if isinstance(method, Focus):
            grid, places, faint = method
        else:
            grid, faint = grid_of(site.region, method.resolution, field is not None), None
            places = places_of(site, method.resolution) if field is not None else None  # type: ignore[assignment]
        at_places = None if field is None else as_float(field.at(places), "trend")
        shared = local, at_places, grid, faint
        items = PointSet(as_float(u, "x"), mask), at_points
        values = with_progress(_on_grid, shared, items, sets_at_once, "set")
    log_volume = as_float(site.dim * math.log(site.unit), "window")
    return reshaped(_on_map(values, mask, log_volume), found.mask.shape[:-1])


def trend_at(field: Field, x: Any, u: Any, inside: Any) -> Array:
    """Return the trend at ``(..., d)`` map points ``x``, whose local coordinates are ``u``.

    Only the values that are flagged as ``inside`` mean anything.
    """
    if is_traced((x, u, inside)):
        return field.within(as_float(u, "x"), inside, as_float(x, "x") if is_traced(x) else None)
    site = field.site
    stand_in = site.units.restored(site.region.survey.inside[0])
    places = Places(site, np.where(inside[..., None], x, stand_in).reshape(-1, site.dim))
    return reshaped(as_float(field.at(places), "trend"), inside.shape)


def _in_blocks(
    site: Site,
    local: Local,
    field: Field | None,
    blocks: blockwise.Blocks,
    at_points: Any,
    is_guess: bool,
) -> Array:
    """Return the log densities in local units, and check that the blocks suit the model."""
    tiling = blocks.tiling
    trend = None
    if field is not None:
        at_places = as_float(field.at(places_in(site, tiling)), "trend")
        trend = _over_peak(local, at_points, at_places)
        if None in field.grids() and len(at_places) > len(local.shares.weights):
            trend = trend._replace(survey=None)  # The blocks' own rule is the finer.
    values = blockwise.log_densities(local.model, blocks, trend)
    if is_guess:  # A guess that is far too sparse is so unlikely that its error cannot matter.
        return values
    overlap = as_float(tiling.design.overlap, "window")
    one_or_nan = eagerly(nan_unless_local, detached(local.model), overlap, dim=site.dim)
    return values * refuse_nan(one_or_nan, NOT_LOCAL)


@compiled()
def _over_peak(local: Local, at_points: Array, at_places: Array) -> Trend:
    """Divide a trend's values by its peak."""
    return Trend(at_points / local.peak, at_places / local.peak, local.shares)


@compiled()
def _on_grid(shared: tuple[Local, Array | None, Grid, Any], items: tuple[PointSet, Any]) -> Array:
    """Return the log densities of a chunk of sets on one grid, in local units.

    The last of ``shared`` is the trend's largest faint value, if the grid is that of a ``Focus``.
    """
    # In a caller's jit these may be constants, whose products XLA would take minutes to fold.
    local, at_places, grid, faint = lax.optimization_barrier(shared)
    sets, at_points = items
    trend = None if at_places is None else _over_peak(local, at_points, at_places)
    if trend is not None and faint is not None:
        trend = trend._replace(
            faint=(at_points <= faint, local.shares.values <= faint / local.peak)
        )
    return likelihood.log_densities(local.model, grid, sets, trend)


@compiled()
def _on_map(values: Array, mask: Array, log_volume: Array) -> Array:
    """Convert log densities to the map's units. ``log_volume`` is the log of a local unit area."""
    return values - log_volume * mask.sum(1, dtype=values.dtype)
