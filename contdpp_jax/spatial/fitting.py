"""Maximum likelihood for a stationary model, with no starting values."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from contdpp_jax.numerics.checks import as_choice, float_type, is_traced
from contdpp_jax.numerics.devices import in_enough_digits
from contdpp_jax.spatial.covariates import Covariates
from contdpp_jax.spatial.models import FAMILIES
from contdpp_jax.spatial.problem import Problem, precision_context
from contdpp_jax.spatial.process import log_prob_of
from contdpp_jax.spatial.result import Fit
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
    """Fit a ``family`` to one pattern, or to a list of independent ones, seen in ``window``.

    Args:
        points: Arrays, data frames, or Shapely or GeoPandas points, in the window's coordinates.
        window: Where they were looked for.
        family: ``"gauss"``, ``"matern"``, ``"cauchy"``, ``"bessel"`` or ``"powerexp"``.
        covariates: A ``Raster``, or a function z of one point in JAX or NumPy, for each name. The
            intensity is ``intensity`` × exp(Σ β z(x)).
        fixed: Values of the parameters, or of the covariates' β, that are not to be estimated.
        resolution: As for ``Process``. By default it suits the count of points.
        progress: Whether to count the evaluations. By default that starts after two seconds.

    >>> window = cd.spatial.Window.box([0, 0], [1, 1])
    >>> truth = cd.spatial.Process(cd.spatial.Gauss(50, 0.06), window)
    >>> found = cd.spatial.fit(truth.simulate(jax.random.key(0), 1), window, fixed={"alpha": 0.06})
    >>> found.converged, found.parameters["alpha"]
    (True, 0.06)
    """
    site, family = as_site(window), as_choice(str(family).lower(), "family", list(FAMILIES))
    sets = site.observed(points, "points", distinct=True)
    if is_traced((sets, fixed)):
        raise ValueError(
            "spatial.fit searches on the host. Under jit or grad use Process.log_prob."
        )

    def search() -> tuple[Problem, bool]:
        with precision_context(float_type() == np.float64):
            known = Covariates.of(covariates, site)
            problem = Problem(FAMILIES[family], sets, known, fixed, resolution, progress is False)
            with problem.counted(progress):
                return problem, problem.maximise()

    problem, converged = in_enough_digits(search, lambda result: result[1])
    parameters = problem.named(problem.natural)
    process = problem.process(window, parameters)
    values = log_prob_of(process, sets, is_quiet=progress is False)
    value = float(np.asarray(values, float).sum())
    value = value if math.isfinite(value) else problem.best - problem.log_volume
    aic = 2 * problem.surface.free.sum().item() - 2 * value
    heading = (
        f"{FAMILIES[family].__name__} DPP by maximum likelihood: {sets.mask.sum()} points"
        f"{f' in {problem.count} patterns' * (problem.count > 1)}, window of area {window.area:.6g}"
    )
    profile = _Profile(problem, progress)
    notes = tuple(problem.notes(converged, parameters))
    return Fit(
        parameters, value, aic, process, converged, profile, tuple(problem.fixed), heading, notes
    )


class _Profile:
    """A fit's intervals, worked out once."""

    def __init__(self, problem: Problem, progress: bool | None) -> None:
        self._problem, self._progress = problem, progress

    def __call__(self) -> dict[str, tuple[float, float]]:
        return self._intervals

    @functools.cached_property
    def _intervals(self) -> dict[str, tuple[float, float]]:
        with precision_context(self._problem.is_wide), self._problem.counted(self._progress):
            return self._problem.intervals()
