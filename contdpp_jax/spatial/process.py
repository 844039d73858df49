"""A stationary model on a window."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.policy import Options
from contdpp_jax.numerics.checks import (
    as_count,
    as_float,
    as_key,
    as_scalar,
    as_shape,
    concrete,
    is_traced,
    precision_hint,
    refuse_nan,
    vetted,
)
from contdpp_jax.numerics.devices import near, reshaped
from contdpp_jax.numerics.module import Module, replace, static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import (
    briefly,
    compiled,
    eagerly,
    forbid_derivative,
    traced_reals,
)
from contdpp_jax.routes.base import MAX_POINTS, room_for
from contdpp_jax.spatial.grid import (
    LEAST_RESOLUTION,
    Grid,
    as_resolution,
    count_to_resolve,
    grid_of,
    places_of,
    resolution_for,
)
from contdpp_jax.spatial.likelihood import Trend, log_densities
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.patterns import compact
from contdpp_jax.spatial.places import Places, Probes, probes_of
from contdpp_jax.spatial.sampling import PADDING, Plan, Stationary
from contdpp_jax.spatial.thinning import thinned, with_headroom
from contdpp_jax.spatial.trends import Field
from contdpp_jax.windows.site import Located, Site, place_name
from contdpp_jax.windows.window import Window, as_site

_ROUNDING = 1e-4  # log φ(0) may pass 0 by this, so that a model on the limit survives float32.
_SCORED_AT_ONCE = 32  # Sets, between two reports of an eager call's progress.
_TREND_PEAK = 2  # A guess at the largest value of a traced trend, over its mean.
_FAR_OFF = 3
_NO_GRADIENT = (
    "There is no unbiased gradient through a spatial draw, whose size jumps. Use the score: the "
    "covariance of your statistic with the gradient of log_prob, on draws of "
    "jax.lax.stop_gradient(process)."
)


class _Local(NamedTuple):
    """A process in its window's own coordinates. All is NaN if it does not exist."""

    model: Model  # With the largest intensity.
    peak: Array  # Of the trend.
    shares: Array  # Of that peak, at the survey's points.
    log_fill: Array  # This alone is never NaN for being too large.
    fault: Array  # The first probe at which the trend is not valid, or -1.


class Process(Module):
    """The DPP of a stationary ``model`` seen through ``window``.

    ``trend``, a ``Raster`` or a function of one point, multiplies the intensity; the model must
    exist at the largest value. That is looked for in each cell of a raster and at about 35,000
    points, and ``trend_bound`` states it for a narrower peak. ``max_points`` pads the draws; give
    it if the intensity is traced.
    ``resolution`` is the expected count that ``log_prob`` resolves. By default it suits the
    model, or where that is traced, the pattern.

    >>> window = cd.spatial.Window.box([0, 0], [1, 1])
    >>> process = cd.spatial.Process(cd.spatial.Gauss(50, 0.06), window)
    >>> draws = process.sample(jax.random.key(0), (3,))
    >>> draws.points.shape, process.log_prob(draws).shape
    ((3, 112, 2), (3,))
    """

    _holds_functions = True

    model: Model
    window: Window
    trend: Callable[[Any], Any] | None
    trend_bound: Array | None
    resolution: int | None = static()
    _count: int | None = static()  # The resolution that suits the model, if that is known.
    _plan: Plan | None = static()

    def __init__(
        self,
        model: Model,
        window: Window,
        trend: Callable[[Any], Any] | None = None,
        *,
        max_points: int | None = None,
        trend_bound: Any = None,
        resolution: int | None = None,
    ) -> None:
        if not isinstance(model, Model) or np.ndim(model.alpha):
            raise ValueError(
                f"model must be one model, such as cd.spatial.Gauss(100, 0.05); got {model!r}."
            )
        self.model, self.window, self.trend = model, window, trend
        self.trend_bound = (
            None if trend_bound is None else as_scalar(trend_bound, "trend_bound", True)
        )
        max_points = (
            None if max_points is None else as_count(max_points, "max_points", 1, MAX_POINTS)
        )
        local, region = self._local()[0], as_site(window).region
        self._plan, known = self._planned(local, max_points), concrete(local.model)
        self._count = None if known is None else count_to_resolve(known, region)
        self.resolution = as_resolution(resolution, window.dim)

    @property
    def max_points(self) -> int:
        """The places in a draw."""
        if self._plan is None:
            raise ValueError(
                "A Process whose intensity or trend is traced cannot choose the size of its draws. "
                "Pass max_points=176 for up to 100 points on average, or the largest mean plus "
                "eight times its square root."
            )
        return self._plan.max_points

    def expected_size(self) -> Array:
        """The mean number of points: the integral of the intensity."""
        local = self._local()[0]
        return local.model.intensity * local.shares.mean() * as_site(self.window).region.area

    def intensity(self, x: Any) -> Array:
        """The density of points at ``(..., n, d)``, as ``(..., n)``. It is 0 outside the window."""
        site, (local, field) = as_site(self.window), self._local()
        x, u, mask, outside = site.read(x, "x")
        inside = mask & ~outside
        values = None if field is None else _trend_at(field, x, u, inside)
        return _intensity(self.model.intensity, values, local.peak, as_float(u, "x"), inside)

    def sample(
        self,
        key: Array,
        shape: int | Sequence[int] = (),
        *,
        mesh: Mesh | None = None,
        progress: bool | None = None,
        batch_size: int | None = None,
    ) -> PointSet:
        """Draw points ``(*shape, max_points, d)`` and their mask, as ``DPP.sample`` does.

        Where float32 would blur the map's coordinates, the points are float64 NumPy, and a traced
        call is refused.
        """
        site, shape = as_site(self.window), as_shape(shape)
        u, mask = self._draw(key, math.prod(shape), Options.of(mesh, progress, batch_size))
        if site.is_far and is_traced(u):
            raise ValueError(
                "Under jit or vmap, float32 would blur draws so far from the origin. Call sample "
                f"or simulate outside, move the window near the origin{precision_hint()}."
            )
        if site.is_far:
            x: Any = np.where(np.asarray(mask)[..., None], site.units.restored(u), 0).reshape(
                *shape, *u.shape[1:]
            )
        else:
            x = reshaped(_mapped(u, mask, site), (*shape, *u.shape[1:]))
        return PointSet(x, reshaped(mask, (*shape, mask.shape[1])))

    def simulate(
        self, key: Array, n: int = 1, *, progress: bool | None = None, batch_size: int | None = None
    ) -> list[np.ndarray]:
        """``n`` patterns, each a float64 NumPy array with a row for each point."""
        site = as_site(self.window)
        sets = self._draw(key, as_count(n, "n"), Options.of(None, progress, batch_size))
        if is_traced(sets):
            raise ValueError("simulate gives arrays of varying size. Under jit or vmap use sample.")
        u, mask = np.asarray(sets.points, float), np.array(sets.mask)
        mask[mask] = site.region.contains(u[mask])  # Float32 may have let one in by a rounding.
        return [site.units.restored(points[kept]) for points, kept in zip(u, mask, strict=True)]

    def log_prob(self, x: Any) -> Array:
        """log det(I - K) + log det L_X, the density with respect to Lebesgue measure.

        ``x`` is one pattern, ``(..., n, d)`` points, a ``PointSet``, or a list of patterns. A
        point outside the window or a repeat is an error, or under a trace NaN and -inf.
        """
        return refuse_nan(
            scored(self, x),
            "log_prob is NaN: the trend is negative or NaN at a point, or resolution is far "
            "below the largest intensity times the area. Raise it, or leave it out.",
        )

    def _local(self) -> tuple[_Local, Field | None]:
        """Checked afresh, since an optimiser may have moved the leaves."""
        local, field = _in_window(self.model, self.window, self.trend, self.trend_bound)
        seen = local.log_fill, local.fault, self.model
        probes = None if field is None else probes_of(field.site, field.grids())
        complain = functools.partial(_refuse, self.window.dim, probes)
        return vetted(local, lambda: jnp.isnan(local.peak), complain, *seen), field

    def _planned(self, local: _Local, max_points: int | None) -> Plan | None:
        """For the model, or for the most demanding one that its traced leaves could be."""
        site, has_trend = as_site(self.window), self.trend is not None
        region, known = site.region, concrete(local)
        if known is not None:
            mean = known.model.intensity * known.shares.mean() * region.area
            return Plan.of(known.model, region, has_trend, max_points or room_for(mean, PADDING))
        intensity = None if has_trend else concrete(self.model.intensity)
        if intensity is None and max_points is None:
            return None
        count = max_points if intensity is None else intensity * self.window.area
        count = as_float(count * (_TREND_PEAK if has_trend else 1) / region.area, "intensity")  # type: ignore[operator]
        worst, shape = replace(self.model, intensity=count, alpha=count), self.model._shape
        if shape is not None and is_traced(getattr(worst, shape.name)):
            worst = replace(worst, **{shape.name: as_float(shape.widest, shape.name)})
        worst = replace(worst, alpha=eagerly(type(worst).max_alpha, worst, dim=site.dim))
        return Plan.of(
            worst, region, has_trend, max_points or room_for(float(count) * region.area, PADDING)
        )

    def _draw(self, key: Any, count: int, options: Options) -> PointSet:
        key, (local, field), _ = as_key(key), self._local(), self.max_points
        plan: Any = self._plan
        if plan.slots > MAX_POINTS:
            raise ValueError(
                f"A draw would need room for {plan.slots} points in the box around the window, and "
                f"the limit is {MAX_POINTS}. Use a smaller window, or a lower intensity."
            )
        forbid_derivative(traced_reals((local.model, field)), _NO_GRADIENT)
        region = as_site(self.window).region
        with near((key, local, field)):
            model, peak = local.model, local.peak
            if field is not None:
                model, peak = briefly(with_headroom, True, model, peak, dim=region.dim)
            whole = plan if field is None else plan._replace(max_points=plan.slots)
            draw = Stationary.of(model, region, whole)
        sets = run_draws(draw, key, count, options)
        return sets if field is None else thinned(key, sets, field, peak, plan.max_points)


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


def scored(process: Process, x: Any, is_guess: bool = False) -> Array:
    """``log_prob``, which is NaN where it is unresolved."""
    return log_prob_of(process, as_site(process.window).observed(x, "x", distinct=True), is_guess)


def log_prob_of(process: Process, found: Located, is_guess: bool = False) -> Array:
    """``scored``, for points that have been checked.

    A sampler's first guess may have far too many points. If it ``is_guess``, that is not resolved.
    """
    site, (local, field), count = as_site(process.window), process._local(), process._count
    xp: Any = jnp if is_traced(found) else np
    both, mask = compact(PointSet(xp.concatenate([found.x, found.u], -1), found.mask))
    x, u = xp.split(both, 2, -1)
    sets, batch = PointSet(as_float(u, "x"), mask), found.mask.shape[:-1]
    seen = max(sets.mask.shape[1], LEAST_RESOLUTION) * (1 if field is None else _TREND_PEAK)
    if count is None or (is_guess and process.resolution is None and count > _FAR_OFF * seen):
        count = seen
    resolution = resolution_for(count, process.resolution, site.dim)
    grid = grid_of(site.region, resolution, field is not None)
    at_points = at_places = None
    if field is not None:
        at_points = _trend_at(field, x, u, mask)
        at_places = as_float(field.at(places_of(site, resolution)), "trend")
    shared = local, at_places, grid, as_float(site.dim * math.log(site.unit), "window")
    values = with_progress(_scores, shared, (sets, at_points), _SCORED_AT_ONCE, "set")
    return reshaped(values, batch)


def _trend_at(field: Field, x: Any, u: Any, inside: Any) -> Array:
    """At those of the user's ``(..., d)`` points x that are ``inside``. Their local form is u."""
    if is_traced((x, u, inside)):
        return field.within(as_float(u, "x"), inside, as_float(x, "x") if is_traced(x) else None)
    site = field.site
    somewhere = site.units.restored(site.region.survey.inside[0])
    places = Places(site, np.where(inside[..., None], x, somewhere).reshape(-1, site.dim))
    return reshaped(as_float(field.at(places), "trend"), inside.shape)


def largest_alpha(model: Model, window: Window, trend: Any) -> float:
    """The existence limit as ``Process`` would find it."""
    log_fill = float(_in_window(model, window, trend, None)[0].log_fill)
    return float(model.alpha) * math.exp(-log_fill / window.dim)


def _in_window(model: Model, window: Window, trend: Any, bound: Any) -> tuple[_Local, Field | None]:
    site = as_site(window)
    field, values, sizes = None, None, (1, 1)
    if trend is not None:
        field = Field.of(trend, site, "trend")
        probes = probes_of(site, field.grids())
        values, sizes = as_float(field.at(probes.places), "trend"), (probes.even, probes.inner)
    unit, bound = as_float(site.unit, "window"), None if trend is None else bound
    return briefly(_localised, True, model, values, bound, unit, dim=site.dim, sizes=sizes), field


@compiled("dim", "sizes")
def _localised(
    model: Model,
    values: Array | None,
    bound: Array | None,
    unit: Array,
    dim: int,
    sizes: tuple[int, int],
) -> _Local:
    """``values`` are the trend's at the ``Probes``, whose even and inner counts are ``sizes``."""
    values, (even, inner) = jnp.ones(1, unit.dtype) if values is None else values, sizes
    peak = lax.stop_gradient(jnp.nanmax(values) if bound is None else bound)
    model = model._scaled(unit, dim, peak)
    log_fill, shares = lax.stop_gradient(model._log_fill(dim)), values[:inner] / peak
    is_sound = (shares >= 0) & (shares <= 1 + _ROUNDING)
    fault = jnp.where(is_sound.all(), -1, is_sound.argmin())
    spoiler = jnp.where((log_fill <= _ROUNDING) & (fault < 0), 1, jnp.nan).astype(peak.dtype)
    model = jax.tree.map(lambda leaf: leaf * spoiler, model)
    return _Local(model, peak * spoiler, shares[:even], log_fill, fault)


@compiled()
def _intensity(level: Array, trend: Array | None, peak: Array, u: Array, inside: Array) -> Array:
    values = jnp.ones(inside.shape, u.dtype) if trend is None else trend
    return level * jnp.where(inside, values, 0) + 0 * (peak + u.sum(-1))


@compiled("site")
def _mapped(u: Array, mask: Array, site: Site) -> Array:
    return jnp.where(mask[..., None], site.units.restored(u), 0)


@compiled()
def _scores(
    shared: tuple[_Local, Array | None, Grid, Array], items: tuple[PointSet, Array | None]
) -> Array:
    # In a caller's jit these may be constants, whose products XLA would take minutes to fold.
    local, at_places, grid, log_volume = lax.optimization_barrier(shared)
    (sets, at_points), trend = items, None
    if at_places is not None and at_points is not None:
        trend = Trend(at_points / local.peak, at_places / local.peak, local.shares)
    values = log_densities(local.model, grid, sets, trend)
    return values - log_volume * sets.mask.sum(1, dtype=values.dtype)
