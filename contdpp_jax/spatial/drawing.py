"""Draws of a process: exact ones from waves if they are small, and else by a sweep."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.policy import Options
from contdpp_jax.limits import MAX_POINTS, MAX_SPATIAL_POINTS, MAX_SWEEP_LENGTH
from contdpp_jax.numerics.checks import as_float, concrete, float_type, is_eager, is_traced
from contdpp_jax.numerics.devices import has_float64, on_device_of
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import call_unoptimised, detached, eagerly
from contdpp_jax.routes.base import capacity_for
from contdpp_jax.spatial.localising import Local
from contdpp_jax.spatial.locality import NOT_LOCAL
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.sampling import PADDING, Plan, Stationary
from contdpp_jax.spatial.scoring import TREND_PEAK
from contdpp_jax.spatial.sweep import Sweep, SweepSizes, is_local
from contdpp_jax.spatial.thinning import HEADROOM, thinned, with_headroom
from contdpp_jax.spatial.trends import Field
from contdpp_jax.windows.region import Region
from contdpp_jax.windows.site import Site

_MOST_EXACT = 200  # Expected points in the box around the window. More are swept, if they can be.
_SPARSEST = 0.25  # A traced intensity may be this share of the largest that ``max_points`` allows.


class DrawPlan(NamedTuple):
    """The method's own fixed sizes, or why there is none; and the places in a thinned draw."""

    sizes: Plan | SweepSizes | str
    max_points: int


def plan_for(
    model: Model, local: Local, site: Site, has_trend: bool, max_points: int | None
) -> DrawPlan | None:
    """For the model, or for the most demanding one that its traced leaves could be."""
    region, known = site.region, concrete(local)
    if known is not None:
        mean = known.model.intensity * known.shares.mean() * region.area
        return _for_model(known.model, region, has_trend, mean, max_points, True)
    intensity = None if has_trend else concrete(model.intensity)
    if intensity is None and max_points is None:
        return None
    count: Any = max_points if intensity is None else intensity * region.area * site.unit**site.dim
    count = float(count) * (TREND_PEAK if has_trend else 1)
    level = as_float(count / region.area, "intensity")
    worst, shape = replace(model, intensity=level, alpha=level), model._shape
    if shape is not None and is_traced(getattr(worst, shape.name)):
        worst = replace(worst, **{shape.name: as_float(shape.widest, shape.name)})
    worst = replace(worst, alpha=eagerly(type(worst).max_alpha, worst, dim=site.dim))
    return _for_model(worst, region, has_trend, count, max_points, intensity is not None, True)


def _for_model(
    model: Model,
    region: Region,
    has_trend: bool,
    mean: float,
    max_points: int | None,
    is_level_known: bool,
    is_worst: bool = False,
) -> DrawPlan:
    """``model`` is concrete. If it ``is_worst``, the real one may turn out more local."""
    intensity = float(model.intensity)
    covered = intensity * region.cover().sides(0, np).prod()
    if not covered <= MAX_SPATIAL_POINTS * 1.001:
        refusal = (
            f"A draw would need room for {covered:.0f} points in the box around the window, and "
            f"the limit is {MAX_SPATIAL_POINTS:,}. Use a smaller window, or a lower intensity."
        )
        return DrawPlan(refusal, max_points or MAX_SPATIAL_POINTS)
    room, headroom = max_points or capacity_for(mean, PADDING), HEADROOM if has_trend else 1
    can_sweep = covered > _MOST_EXACT and is_local(model, region.dim)
    if not (can_sweep and is_level_known) and covered < MAX_POINTS:
        plan = Plan.of(model, region, headroom, None if has_trend else room)
        if plan.slots <= MAX_POINTS:
            return DrawPlan(plan, min(room, plan.slots))
    if not (is_worst or is_local(model, region.dim)):
        return DrawPlan(NOT_LOCAL, room)
    slots = capacity_for(intensity * headroom * region.area, PADDING) if has_trend else room
    course = SweepSizes.of(model, region, slots, 1 if is_level_known else _SPARSEST)
    return DrawPlan(course, min(room, slots))


def needs_float64(schedule: DrawPlan) -> bool:
    """Whether the default precision would blur the draws, wherever the window lies."""
    is_long = isinstance(schedule.sizes, SweepSizes) and schedule.sizes.length > MAX_SWEEP_LENGTH
    return is_long and float_type() == np.float32


def drawn(
    key: Array,
    local: Local,
    field: Field | None,
    region: Region,
    schedule: DrawPlan,
    count: int,
    options: Options,
) -> PointSet:
    """``count`` local sets. If the schedule ``needs_float64``, they are in that."""
    sizes, is_wide = schedule.sizes, needs_float64(schedule)
    if isinstance(sizes, str):
        raise ValueError(sizes)
    if is_wide and not (has_float64() and is_eager((key, local, field))):
        raise ValueError(
            f"The window is over {MAX_SWEEP_LENGTH} spacings long, where float32 would round close points "
            "together. Call sample outside jit and vmap, or use float64 (set JAX_ENABLE_X64=1)."
        )
    model, peak = detached((local.model, local.peak))
    with _widened(is_wide), on_device_of((key, local, field)):
        if is_wide:
            model = jax.tree.map(lambda leaf: as_float(leaf, "model"), model)
        if field is not None:
            model, peak = call_unoptimised(
                with_headroom, True, model, as_float(peak, "trend"), dim=region.dim
            )
        draw = (Stationary if isinstance(sizes, Plan) else Sweep).of(model, region, sizes)  # type: ignore[arg-type]
        sets = run_draws(draw, key, count, options, "set" if isinstance(sizes, Plan) else "point")
    if field is None:
        return sets
    values = detached(field).within(as_float(sets.points, "x"), sets.mask)
    with _widened(is_wide):
        return thinned(key, sets, as_float(values, "trend"), peak, schedule.max_points)


def _widened(is_wide: bool) -> Any:
    return jax.enable_x64() if is_wide else contextlib.nullcontext()
