"""The public ``fit``: maximum likelihood for a stationary model, with no starting values.

This file reads the arguments and assembles the result. ``problem.py`` runs the search.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from contdpp_jax.plumbing.checks import as_choice, float_type, is_traced
from contdpp_jax.plumbing.devices import in_enough_digits
from contdpp_jax.spatial.fits.covariates import Covariates
from contdpp_jax.spatial.fits.problem import Problem, precision_context
from contdpp_jax.spatial.fits.result import Fit
from contdpp_jax.spatial.process import log_prob_of
from contdpp_jax.spatial.stationary.models import FAMILIES
from contdpp_jax.windows.window import Window, as_site


def fit(
    points: Any,
    window: Window,
    family: str = "gauss",
    covariates: Mapping[str, Callable[[Any], Any]] | None = None,
    fixed: Mapping[str, Any] | None = None,
    *,
    resolution: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a DPP to a point pattern, or to independent replicates, by maximum likelihood.

    It is the counterpart of spatstat's ``dppm``, and needs no starting values. The likelihood is
    that of ``Process.log_prob``. The search runs on the host, so call this outside ``jit``.

    Args:
        points: One ``(n, d)`` point pattern in the window's coordinates, or a list of replicates.
            Each may be an array, a data frame, or Shapely or GeoPandas points.
        window: The observation window, which all replicates share.
        family: ``"gauss"``, ``"matern"``, ``"cauchy"``, ``"bessel"`` or ``"powerexp"``.
        covariates: The spatial covariates z, by name. Each is a ``Raster``, or a function of one
            ``(d,)`` location in JAX or NumPy. The intensity function is then log-linear:
            ``intensity`` × exp(Σ β z(x)).
        fixed: The values, by name, of parameters or coefficients β that are not to be estimated.
            They are in the units of ``Fit.parameters``.
        resolution: The number of points that the likelihood's approximation is sized for, as in
            ``Process``. By default it suits the number of points observed.
        progress: Whether to show a count of the likelihood's evaluations. By default one appears
            after two seconds.

    Returns:
        A ``Fit``, with the estimates, their confidence intervals and the fitted ``Process``.

    Raises:
        ValueError: If a point is duplicated or outside the window; if there are under five points,
            or under two more than the free parameters; if a covariate is missing somewhere in the
            window, constant or collinear with others; if the ``fixed`` values are past the
            existence limit; or if ``points`` or ``fixed`` is traced.

    Examples:
        >>> window = cd.spatial.Window.box([0, 0], [1, 1])
        >>> truth = cd.spatial.Process(cd.spatial.Gauss(50, 0.06), window)
        >>> found = cd.spatial.fit(
        ...     truth.simulate(jax.random.key(0), 1), window, fixed={"alpha": 0.06}
        ... )
        >>> found.converged, found.parameters["alpha"]
        (True, 0.06)
    """
    site = as_site(window)
    family = as_choice(str(family).lower(), "family", list(FAMILIES))
    sets = site.observed(points, "points", distinct=True)
    if is_traced((sets, fixed)):
        raise ValueError(
            "spatial.fit searches on the host. Under jit or grad use Process.log_prob."
        )

    def search() -> tuple[Problem, bool]:
        with precision_context(float_type() == np.float64):
            evaluated = Covariates.of(covariates, site)
            problem = Problem(
                FAMILIES[family], sets, evaluated, fixed, resolution, progress is False
            )
            with problem.counted(progress):
                return problem, problem.maximise()

    problem, converged = in_enough_digits(search, lambda result: result[1])
    parameters = problem.named(problem.natural)
    process = problem.process(window, parameters)
    values = log_prob_of(process, sets, is_quiet=progress is False)
    value = float(np.asarray(values, float).sum())
    value = value if math.isfinite(value) else problem.best - problem.log_volume
    aic = 2 * problem.surface.free.sum().item() - 2 * value
    replicates = f" in {problem.count} patterns" * (problem.count > 1)
    heading = (
        f"{FAMILIES[family].__name__} DPP by maximum likelihood: {sets.mask.sum()} points"
        f"{replicates}, window of area {window.area:.6g}"
    )
    profile = _Profile(problem, progress)
    notes = tuple(problem.notes(converged, parameters))
    return Fit(
        parameters, value, aic, process, converged, profile, tuple(problem.fixed), heading, notes
    )


class _Profile:
    """A callable that computes a fit's confidence intervals once, in the fit's precision."""

    def __init__(self, problem: Problem, progress: bool | None) -> None:
        self._problem = problem
        self._progress = progress

    def __call__(self) -> dict[str, tuple[float, float]]:
        return self._intervals

    @functools.cached_property
    def _intervals(self) -> dict[str, tuple[float, float]]:
        with precision_context(self._problem.is_float64), self._problem.counted(self._progress):
            return self._problem.intervals()
