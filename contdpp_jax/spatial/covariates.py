"""A fit's covariates, evaluated once in float64; and the Poisson regression on them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

from contdpp_jax.spatial.objective import BETAS, INTENSITY, Coordinates, Sample
from contdpp_jax.spatial.trends import on_host
from contdpp_jax.windows.site import Site

_DIRECTIONS = 256  # Of β, for each of which the place of the largest intensity is kept.
_COLLINEAR = 1e-6


class Covariates(NamedTuple):
    """z is standardised as (z - ``centres``) / ``spreads``."""

    functions: dict[str, Any]
    site: Site
    centres: np.ndarray
    spreads: np.ndarray
    at_survey: np.ndarray

    @staticmethod
    def of(functions: Any, site: Site) -> "Covariates":
        functions = {} if functions is None else functions
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise ValueError(
                "covariates must map names to functions of one point, as in {'slope': slope}. For "
                "values on a grid, pass a scipy.interpolate.RegularGridInterpolator."
            )
        zeros = np.zeros(len(functions))
        raw = Covariates(dict(functions), site, zeros, zeros + 1, np.zeros((1, 0)))
        if not functions:
            return raw
        values = raw.at(site.region.survey.inside)
        # A trend in float32 subtracts the very same centres.
        centres, spreads = values.mean(0).astype(np.float32).astype(float), values.std(0)
        for i, name in enumerate(functions):
            some = values[:, : i + 1]
            is_constant = spreads[i] <= 1e-12 * abs(centres[i])
            if (
                is_constant
                or np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(some.T)))[0] < _COLLINEAR
            ):
                raise ValueError(
                    f"covariate {name!r} is constant in the window, or a linear function of those "
                    "before it, so its coefficient cannot be found. Drop it."
                )
        return raw._replace(
            centres=centres, spreads=spreads, at_survey=(values - centres) / spreads
        )

    def at(self, u: np.ndarray, may_lack: bool = False) -> np.ndarray:
        """Standardised, at ``(n, d)`` local points."""
        x, columns = self.site.mapped(u), []
        for name, function in self.functions.items():
            columns.append(_evaluated(function, x, f"covariate {name!r}"))
            if not may_lack and not np.isfinite(columns[-1]).all():
                where = x[np.argmin(np.isfinite(columns[-1]))].tolist()
                raise ValueError(
                    f"covariate {name!r} is missing (NaN) or infinite at {where}. It must have a "
                    "value throughout the window: fill it in, or shrink the window."
                )
        return (np.stack(columns, 1) - self.centres) / self.spreads

    def extremes(self) -> np.ndarray:
        """The standardised values among which Σ β z is largest, whatever β is."""
        if not self.functions:
            return self.at_survey
        rim, count = self.at(self.site.region.survey.rim, may_lack=True), len(self.functions)
        values = np.vstack([self.at_survey, rim[np.isfinite(rim).all(1)]])
        rays = np.vstack(
            [np.eye(count), np.random.default_rng(0).normal(size=(_DIRECTIONS // 2, count))]
        )
        best = np.unique([[np.argmin(values @ ray), np.argmax(values @ ray)] for ray in rays])
        return values[best]


def _evaluated(function: Any, x: np.ndarray, name: str) -> np.ndarray:
    """A JAX function is mapped. One that JAX cannot trace is called on NumPy points."""
    try:
        return np.asarray(jax.vmap(function)(x), float).reshape(len(x))
    except Exception:
        return on_host(function, x, name)


def poisson_fit(coordinates: Coordinates, sample: Sample, area: float) -> tuple[np.ndarray, float]:
    """The best θ with no repulsion, and its log-likelihood in local units."""
    fixed, mask = coordinates.fixed, np.asarray(sample.sets.mask)
    exposure, is_free = area * sample.weights.sum(), np.isnan(coordinates.fixed)
    survey = np.zeros((1, 0)) if sample.at_survey is None else sample.at_survey
    totals = survey[0] if sample.at_points is None else sample.at_points[mask].sum(0)

    def level_for(betas: np.ndarray) -> float:
        if is_free[INTENSITY]:
            return np.log(mask.sum() / exposure / np.exp(survey @ betas).mean())
        return fixed[INTENSITY] + betas @ coordinates.centres

    def loss(betas: np.ndarray) -> float:
        level = level_for(betas)
        return (
            exposure * np.exp(level + survey @ betas).mean() - mask.sum() * level - totals @ betas
        )

    known = fixed[BETAS] * coordinates.spreads
    betas = np.nan_to_num(known)
    bounds = np.where(is_free[BETAS], coordinates.box()[:, BETAS], known)
    if is_free[BETAS].any():
        with np.errstate(over="ignore", invalid="ignore"):
            betas = optimize.minimize(loss, betas, method="SLSQP", bounds=bounds.T, tol=1e-8).x
    return np.concatenate([[level_for(betas) - coordinates.log_mean, 0, 0], betas]), -loss(betas)
