"""A stationary model on a window."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.execution.policy import Options
from contdpp_jax.limits import MAX_SPATIAL_POINTS
from contdpp_jax.numerics.checks import (
    as_count,
    as_float,
    as_key,
    as_scalar,
    as_shape,
    is_traced,
    precision_hint,
    refuse_nan,
)
from contdpp_jax.numerics.devices import reshaped
from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import (
    compiled,
    forbid_derivative,
    traced_reals,
)
from contdpp_jax.spatial.drawing import DrawPlan, drawn, needs_float64, plan_for
from contdpp_jax.spatial.localising import Local, localised
from contdpp_jax.spatial.methods import as_resolution
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.scoring import ScoringRequirements, chosen_method, log_densities, trend_at
from contdpp_jax.spatial.trends import Field
from contdpp_jax.windows.site import LocalPatterns, Site
from contdpp_jax.windows.window import Window, as_site

_NO_GRADIENT = (
    "There is no unbiased gradient through a spatial draw, whose size jumps. Use the score: the "
    "covariance of your statistic with the gradient of log_prob, on draws of "
    "jax.lax.stop_gradient(process)."
)


class Process(Module):
    """The DPP of a stationary ``model`` seen through ``window``.

    ``trend``, a ``Raster`` or a function of one point, multiplies the intensity; the model must
    exist at the largest value. That is looked for in each cell of a raster and at about 35,000
    points, and ``trend_bound`` states it for a narrower peak. ``max_points`` pads the draws; give
    it if the intensity is traced. ``resolution`` is the expected count that ``log_prob`` resolves.
    By default it suits the model, or where that is traced, the pattern.

    Draws of up to about 200 points are exact. Larger patterns are drawn and scored from
    neighbourhoods of a few spacings, in time and memory that are linear in their size.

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
    _needs: ScoringRequirements = static()
    _schedule: DrawPlan | None = static()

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
            None
            if max_points is None
            else as_count(max_points, "max_points", 1, 2 * MAX_SPATIAL_POINTS)
        )
        self.resolution = as_resolution(resolution)
        local, site = self._local()[0], as_site(window)
        self._schedule = plan_for(model, local, site, trend is not None, max_points)
        self._needs = ScoringRequirements.of(local, site, self.resolution)

    @property
    def max_points(self) -> int:
        """The places in a draw."""
        return self._scheduled().max_points

    def expected_size(self) -> Array:
        """The mean number of points: the integral of the intensity."""
        local = self._local()[0]
        return local.model.intensity * local.shares.mean() * as_site(self.window).region.area

    def intensity(self, x: Any) -> Array:
        """The density of points at ``(..., n, d)``, as ``(..., n)``. It is 0 outside the window."""
        site, (local, field) = as_site(self.window), self._local()
        x, u, mask, outside = site.read(x, "x")
        inside = mask & ~outside
        values = None if field is None else trend_at(field, x, u, inside)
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
        if site.is_far or needs_float64(self._scheduled()):
            x: Any = np.where(np.asarray(mask)[..., None], site.units.restored(u), 0)
            x = x.reshape(*shape, *u.shape[1:])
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
        """Log det(I - K) + log det L_X, the density with respect to Lebesgue measure.

        ``x`` is one pattern, ``(..., n, d)`` points, a ``PointSet``, or a list of patterns. A
        point outside the window or a repeat is an error, or under a trace NaN and -inf.
        """
        return refuse_nan(
            scored(self, x),
            "log_prob is NaN: the trend is negative or NaN at a point, or resolution is far "
            "below the largest intensity times the area. Raise it, or leave it out. Under jit, a "
            "large pattern's clusters may also overflow its blocks: pass it as a constant.",
        )

    def _local(self) -> tuple[Local, Field | None]:
        """Checked afresh, since an optimiser may have moved the leaves."""
        return localised(self.model, as_site(self.window), self.trend, self.trend_bound)

    def _scheduled(self) -> DrawPlan:
        if self._schedule is None:
            raise ValueError(
                "A Process whose intensity or trend is traced cannot choose the size of its draws. "
                "Pass max_points=176 for up to 100 points on average, or the largest mean plus "
                "eight times its square root."
            )
        return self._schedule

    def _draw(self, key: Any, count: int, options: Options) -> PointSet:
        key, (local, field), schedule = as_key(key), self._local(), self._scheduled()
        forbid_derivative(traced_reals((local.model, field)), _NO_GRADIENT)
        return drawn(key, local, field, as_site(self.window).region, schedule, count, options)


def scored(process: Process, x: Any, is_guess: bool = False) -> Array:
    """``log_prob``, which is NaN where it is unresolved."""
    return log_prob_of(process, as_site(process.window).observed(x, "x", distinct=True), is_guess)


def log_prob_of(
    process: Process, found: LocalPatterns, is_guess: bool = False, is_quiet: bool = False
) -> Array:
    """``scored``, for points that have been checked. If it ``is_quiet``, blocks show no bar."""
    site, (local, field) = as_site(process.window), process._local()
    method = chosen_method(site, local, found, process._needs, field is not None, is_guess)
    return log_densities(site, local, field, found, method, is_guess, is_quiet)


@compiled()
def _intensity(level: Array, trend: Array | None, peak: Array, u: Array, inside: Array) -> Array:
    values = jnp.ones(inside.shape, u.dtype) if trend is None else trend
    return level * jnp.where(inside, values, 0) + 0 * (peak + u.sum(-1))


@compiled("site")
def _mapped(u: Array, mask: Array, site: Site) -> Array:
    return jnp.where(mask[..., None], site.units.restored(u), 0)
