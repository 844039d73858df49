"""Choose how a process is drawn, and draw it.

A small pattern is drawn exactly, from the waves of a box (``sampling.py``). A large one is drawn by
a sweep (``sweep.py``). With a trend, either is drawn at the largest intensity and then thinned
(``thinning.py``). Array sizes must be static, so they are planned when a process is built.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.policy import Options
from contdpp_jax.limits import MAX_POINTS, MAX_SPATIAL_POINTS, MAX_SWEEP_LENGTH
from contdpp_jax.plumbing.checks import as_float, concrete, float_type, is_eager, is_traced
from contdpp_jax.plumbing.devices import has_float64, on_device_of
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import call_unoptimised, detached, eagerly
from contdpp_jax.routes.base import capacity_for
from contdpp_jax.spatial.draws.sampling import PADDING, Plan, Stationary
from contdpp_jax.spatial.draws.sweep import Sweep, SweepSizes, is_local
from contdpp_jax.spatial.draws.thinning import HEADROOM, thinned, with_headroom
from contdpp_jax.spatial.fields.trends import Field
from contdpp_jax.spatial.scores.scoring import TREND_PEAK
from contdpp_jax.spatial.stationary.localising import Local
from contdpp_jax.spatial.stationary.locality import NOT_LOCAL
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.windows.region import Region
from contdpp_jax.windows.site import Site

# Above this expected count in the box around the window, a local model is drawn by a sweep.
_MOST_EXACT = 200


class DrawPlan(NamedTuple):
    """The static sizes of a process's draws.

    Attributes:
        sizes: The sizes of an exact draw or of a sweep, or the message that says why neither works.
        max_points: The number of slots in a finished draw, after any thinning.
    """

    sizes: Plan | SweepSizes | str
    max_points: int


def plan_for(
    model: Model, local: Local, site: Site, has_trend: bool, max_points: int | None
) -> DrawPlan | None:
    """Plan the draws of a model, or of the most demanding one that its traced leaves could be.

    The result is None if the largest intensity is unknown and there is no ``max_points``.
    """
    region = site.region
    known = concrete(local)
    if known is not None:
        mean = known.model.intensity * known.shares.mean() * region.area
        return _for_model(known.model, region, has_trend, mean, max_points, True)
    intensity = None if has_trend else concrete(model.intensity)
    if intensity is None and max_points is None:
        return None
    count: Any = max_points if intensity is None else intensity * region.area * site.unit**site.dim
    count = float(count) * (TREND_PEAK if has_trend else 1)
    level = as_float(count / region.area, "intensity")
    worst = replace(model, intensity=level, alpha=level)
    shape = model._shape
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
    """Plan the draws of a concrete ``model`` in local units, which have ``mean`` points.

    ``is_level_known`` says that the model has the real intensity, and not only a bound on it. If
    ``is_worst``, the model stands in for a traced one, which may prove more local.
    """
    intensity = float(model.intensity)
    covered = intensity * region.cover().sides(0, np).prod()
    if not covered <= MAX_SPATIAL_POINTS * 1.001:
        refusal = (
            f"A draw would need room for {covered:.0f} points in the box around the window, and "
            f"the limit is {MAX_SPATIAL_POINTS:,}. Use a smaller window, or a lower intensity."
        )
        return DrawPlan(refusal, max_points or MAX_SPATIAL_POINTS)
    capacity = max_points or capacity_for(mean, PADDING)
    headroom = HEADROOM if has_trend else 1
    can_sweep = covered > _MOST_EXACT and is_local(model, region.dim)
    if not (can_sweep and is_level_known) and covered < MAX_POINTS:
        plan = Plan.of(model, region, headroom, None if has_trend else capacity)
        if plan.slots <= MAX_POINTS:
            return DrawPlan(plan, min(capacity, plan.slots))
    if not (is_worst or is_local(model, region.dim)):
        return DrawPlan(NOT_LOCAL, capacity)
    slots = capacity_for(intensity * headroom * region.area, PADDING) if has_trend else capacity
    # A traced intensity may be as low as this share of the largest that ``max_points`` allows.
    sparsest = 0.25
    sweep_sizes = SweepSizes.of(model, region, slots, 1 if is_level_known else sparsest)
    return DrawPlan(sweep_sizes, min(capacity, slots))


def needs_float64(draw_plan: DrawPlan) -> bool:
    """Return whether float32 is in use and would merge close points, wherever the window lies."""
    is_long = isinstance(draw_plan.sizes, SweepSizes) and draw_plan.sizes.length > MAX_SWEEP_LENGTH
    return is_long and float_type() == np.float32


def drawn(
    key: Array,
    local: Local,
    field: Field | None,
    region: Region,
    draw_plan: DrawPlan,
    count: int,
    options: Options,
) -> PointSet:
    """Draw ``count`` sets in local coordinates. They are float64 if the plan ``needs_float64``."""
    sizes = draw_plan.sizes
    in_float64 = needs_float64(draw_plan)
    if isinstance(sizes, str):
        raise ValueError(sizes)
    if in_float64 and not (has_float64() and is_eager((key, local, field))):
        raise ValueError(
            f"The window is over {MAX_SWEEP_LENGTH} spacings long, where float32 would round close "
            "points together. Call sample outside jit and vmap, or use float64 (set "
            "JAX_ENABLE_X64=1)."
        )
    model, peak = detached((local.model, local.peak))
    with _float64_if(in_float64), on_device_of((key, local, field)):
        if in_float64:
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
    with _float64_if(in_float64):
        return thinned(key, sets, as_float(values, "trend"), peak, draw_plan.max_points)


def _float64_if(in_float64: bool) -> Any:
    """Return a context that enables float64 if asked to, and else changes nothing."""
    return jax.enable_x64() if in_float64 else contextlib.nullcontext()
