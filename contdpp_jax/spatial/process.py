"""The public ``Process``: a stationary model, with an optional trend, in a window.

It checks arguments and delegates. ``localising.py`` converts to the window's local coordinates,
``drawing.py`` simulates, and ``scoring.py`` evaluates the likelihood.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.policy import Options
from contdpp_jax.limits import MAX_SPATIAL_POINTS
from contdpp_jax.plumbing.checks import (
    as_count,
    as_float,
    as_key,
    as_scalar,
    is_traced,
    precision_hint,
    refuse_nan,
)
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import (
    compiled,
    forbid_derivative,
    traced_reals,
)
from contdpp_jax.processes.interface import PointProcess
from contdpp_jax.reading.tables import Header
from contdpp_jax.spatial.draws.drawing import DrawPlan, drawn, needs_float64, plan_for
from contdpp_jax.spatial.fields.trends import Field
from contdpp_jax.spatial.scores.methods import as_resolution
from contdpp_jax.spatial.scores.scoring import (
    ScoringRequirements,
    chosen_method,
    log_densities,
    trend_at,
)
from contdpp_jax.spatial.stationary.localising import Local, localised
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.windows.site import LocalPatterns, Site
from contdpp_jax.windows.window import Window, as_site

_NO_GRADIENT = (
    "There is no unbiased gradient through a spatial draw, whose size jumps. Use the score: the "
    "covariance of your statistic with the gradient of log_prob, on draws of "
    "jax.lax.stop_gradient(process)."
)


class Process(PointProcess):
    """A determinantal point process in an observation window.

    Without a trend it is the stationary ``model``, restricted to the window. With one it is
    inhomogeneous: its intensity function is ``model.intensity`` × trend(x), and its pair
    correlation function is still the model's.

    Simulation is exact for up to about 200 points. Larger patterns are simulated, and their
    likelihood is computed, from neighbourhoods a few spacings wide, where a spacing is
    intensity^(-1/d). That takes time and memory linear in the number of points.

    ``sample`` pads its patterns to one shape, and ``simulate`` gives plain arrays. The points of
    ``sample`` are float64 NumPy where float32 would round them too coarsely: far from the origin,
    or in a window over 4,096 spacings long. A traced call is refused there.

    Args:
        model: One ``Gauss``, ``Matern``, ``Cauchy``, ``Bessel`` or ``PowerExp`` model, with its
            parameters in the window's unit of length.
        window: The observation window, which also gives the dimension d.
        trend: A dimensionless factor on the intensity, which must not be negative. It is a
            ``Raster``, or a function of one ``(d,)`` location in JAX or NumPy. The model must exist
            at the trend's largest value.
        max_points: The most points that a simulated pattern can hold, to which ``sample`` pads it.
            By default it suits the expected number. To simulate, give it if the intensity is
            traced, or if there is a trend and any parameter is traced. It is static under ``jit``.
        trend_bound: A scalar upper bound on the trend. By default the largest value is looked for
            in each cell of a raster and at about 35,000 locations, so give this for a narrower
            peak. The trend is then integrated at a million.
        resolution: The expected number of points that the approximation in ``log_prob`` is sized
            for. A larger one is slower and more accurate. By default it suits the model, or the
            pattern if the model is traced. It is static under ``jit``.

    Raises:
        ValueError: If ``model`` is not one model, or is past its existence limit; or if the trend
            is negative, missing or above ``trend_bound`` in the window, or zero throughout it.

    Examples:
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
        self.model = model
        self.window = window
        self.trend = trend
        if trend_bound is not None:
            trend_bound = as_scalar(trend_bound, "trend_bound", True)
        self.trend_bound = trend_bound
        if max_points is not None:
            max_points = as_count(max_points, "max_points", 1, 2 * MAX_SPATIAL_POINTS)
        self.resolution = as_resolution(resolution)
        local = self._local()[0]
        site = as_site(window)
        self._schedule = plan_for(model, local, site, trend is not None, max_points)
        self._needs = ScoringRequirements.of(local, site, self.resolution)

    @property
    def dim(self) -> int:
        return self.window.dim

    @property
    def max_points(self) -> int:
        """The most points that a simulated pattern can hold, to which ``sample`` pads it.

        It may be less than the constructor's argument, if the process cannot need so many.
        """
        return self._scheduled().max_points

    def expected_size(self) -> Array:
        """Return the expected number of points in the window.

        Returns:
            A scalar: the integral of the intensity function over the window.
        """
        local = self._local()[0]
        return local.model.intensity * local.shares.mean() * as_site(self.window).region.area

    @where_committed
    def intensity(self, x: Any) -> Array:
        """Evaluate the intensity function, which is ``model.intensity`` times any trend.

        Args:
            x: ``(..., n, d)`` locations, in the window's coordinates.

        Returns:
            ``(..., n)`` values, in points per unit area. They are 0 outside the window.
        """
        site = as_site(self.window)
        local, field = self._local()
        x, u, mask, outside = site.read(x, "x")
        inside = mask & ~outside
        values = None if field is None else trend_at(field, x, u, inside)
        return _intensity(self.model.intensity, values, local.peak, as_float(u, "x"), inside)

    def simulate(
        self, key: Array, n: int = 1, *, progress: bool | None = None, batch_size: int | None = None
    ) -> list[np.ndarray]:
        """Simulate independent realisations, as a list of point patterns.

        The patterns differ in size, so under ``jit`` or ``vmap`` use ``sample`` instead.

        Args:
            key: A PRNG key.
            n: The number of patterns, which is spatstat's ``nsim``.
            progress: Whether to show a bar. By default one appears after two seconds.
            batch_size: The most patterns simulated at once. By default it suits the device. It
                changes speed and memory, and not the patterns.

        Returns:
            ``n`` float64 NumPy arrays. Each has a row of d coordinates for each of its points, in
            the window's coordinates.

        Raises:
            ValueError: If the call is traced, or the process is too large to simulate.
        """
        site = as_site(self.window)
        sets = self._draw(key, as_count(n, "n"), Options.of(None, progress, batch_size))
        if is_traced(sets):
            raise ValueError("simulate gives arrays of varying size. Under jit or vmap use sample.")
        u = np.asarray(sets.points, float)
        mask = np.array(sets.mask)
        mask[mask] = site.region.contains(u[mask])  # Float32 may have let one in by a rounding.
        return [site.units.restored(points[kept]) for points, kept in zip(u, mask, strict=True)]

    @where_committed
    def log_prob(self, x: Any) -> Array:
        """Return the log-likelihood of each point pattern X: log det(I - K) + log det L_X.

        K is the marginal kernel on the window, and L_X is the matrix of L = K (I - K)⁻¹ between the
        points. The density is with respect to Lebesgue measure, so it depends on the unit of
        length. Add the window's area for the log density with respect to a Poisson process of unit
        intensity. The value is a numerical approximation, which ``resolution`` controls, and is
        differentiable in the model's parameters.

        Args:
            x: One ``(n, d)`` pattern, a batch ``(..., n, d)``, a ``PointSet``, or a list of
                patterns, in the window's coordinates.

        Returns:
            ``(...)`` values, one for each pattern. Traced points cannot raise an error, so one
            outside the window gives NaN, and a duplicate gives -inf.

        Raises:
            ValueError: If a point is duplicated or outside the window, if the trend is negative or
                NaN at a point, or if ``resolution`` is far too low. A large pattern is also refused
                if it is tightly clustered, or if the model's correlation reaches too far.
        """
        return refuse_nan(
            scored(self, x),
            "log_prob is NaN: the trend is negative or NaN at a point, or resolution is far "
            "below the largest intensity times the area. Raise it, or leave it out. Under jit, a "
            "large pattern's clusters may also overflow its blocks: pass it as a constant.",
        )

    def _draws(self, key: Array, count: int, method: str, options: Options) -> PointSet:
        site = as_site(self.window)
        u, mask = self._draw(key, count, options)
        if site.is_far and is_traced(u):
            raise ValueError(
                "Under jit or vmap, float32 would round draws so far from the origin. Call sample "
                f"or simulate outside, move the window near the origin{precision_hint()}."
            )
        if not (site.is_far or needs_float64(self._scheduled())):
            return PointSet(_mapped(u, mask, site), mask)
        x: Any = np.where(np.asarray(mask)[..., None], site.units.restored(u), 0)
        return PointSet(x, mask)

    def _inferred_log_prob(self, x: Any) -> Array:
        return scored(self, x, is_guess=True)

    def _points_header(self) -> Header:
        return as_site(self.window).header

    def _local(self) -> tuple[Local, Field | None]:
        """Return the process in local coordinates, and its trend as a ``Field`` if it has one.

        Each call checks the process again, since an optimiser may have changed its leaves.
        """
        return localised(self.model, as_site(self.window), self.trend, self.trend_bound)

    def _scheduled(self) -> DrawPlan:
        """Return the plan for draws, or raise if traced parameters left the process without one."""
        if self._schedule is None:
            raise ValueError(
                "A Process whose intensity or trend is traced cannot choose the size of its draws. "
                "Pass max_points=176 for up to 100 points on average, or the largest mean plus "
                "eight times its square root."
            )
        return self._schedule

    def _draw(self, key: Any, count: int, options: Options) -> PointSet:
        """Draw ``count`` sets, in local coordinates."""
        key = as_key(key)
        local, field = self._local()
        draw_plan = self._scheduled()
        forbid_derivative(traced_reals((local.model, field)), _NO_GRADIENT)
        return drawn(key, local, field, as_site(self.window).region, draw_plan, count, options)


def scored(process: Process, x: Any, is_guess: bool = False) -> Array:
    """Return ``process.log_prob(x)``, but with NaN and no error if the resolution is too low.

    ``is_guess`` says that the parameters may be an MCMC sampler's wild first guess. See
    ``scoring.chosen_method``.
    """
    return log_prob_of(process, as_site(process.window).observed(x, "x", distinct=True), is_guess)


def log_prob_of(
    process: Process, found: LocalPatterns, is_guess: bool = False, is_quiet: bool = False
) -> Array:
    """Return ``scored`` for patterns that are already checked. ``is_quiet`` hides the bar."""
    site = as_site(process.window)
    local, field = process._local()
    method = chosen_method(site, local, found, process._needs, field, is_guess)
    return log_densities(site, local, field, found, method, is_guess, is_quiet)


@compiled()
def _intensity(level: Array, trend: Array | None, peak: Array, u: Array, inside: Array) -> Array:
    """Return ``level`` times any trend at the points ``inside`` the window, and else 0."""
    values = jnp.ones(inside.shape, u.dtype) if trend is None else trend.astype(u.dtype)
    # The last term passes on NaN from an invalid process or point.
    return level * jnp.where(inside, values, 0) + 0 * (peak + u.sum(-1))


@compiled("site")
def _mapped(u: Array, mask: Array, site: Site) -> Array:
    """Convert local points to the map's coordinates, and keep the padding at zero."""
    return jnp.where(mask[..., None], site.units.restored(u), 0)
