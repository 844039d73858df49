"""A fit's covariates, evaluated once and standardised in float64, and a Poisson fit to them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from contdpp_jax.plumbing.checks import round_up
from contdpp_jax.spatial.fields.places import Places, probes_of
from contdpp_jax.spatial.fields.trends import Field, grids_of
from contdpp_jax.spatial.fits.objective import BETAS, INTENSITY, Coordinates, Sample
from contdpp_jax.windows.site import Site, place_name


class Covariates(NamedTuple):
    """A fit's covariates z, which are standardised as (z - ``centres``) / ``spreads``.

    Attributes:
        functions: The user's functions and rasters, by name.
        fields: Each of those as a ``Field`` on the window.
        site: The window's region and coordinates.
        centres: Each covariate's mean over the window.
        spreads: Each covariate's standard deviation over the window.
        at_survey: ``(locations, covariates)`` standardised values on a rule, and its weights.
        extremes: The rows of standardised values among which Σ β z is largest, whatever β is.
    """

    functions: dict[str, Any]
    fields: dict[str, Field]
    site: Site
    centres: np.ndarray
    spreads: np.ndarray
    at_survey: Any
    extremes: np.ndarray

    @staticmethod
    def of(functions: Any, site: Site) -> "Covariates":
        """Check and standardise a user's mapping of covariates, which may be None."""
        functions = {} if functions is None else functions
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise ValueError(
                "covariates must map names to functions of one point, as in {'slope': slope}. For "
                "values on a grid, pass cd.spatial.Raster(values, low, high)."
            )
        fields = {name: Field.of(z, site, f"covariate {name!r}") for name, z in functions.items()}
        zeros = np.zeros(len(functions))
        nothing = np.zeros((1, 0))
        raw = Covariates(dict(functions), fields, site, zeros, zeros + 1, nothing, nothing)
        if not functions:
            return raw
        probes = probes_of(site, grids_of(fields.values()))
        weights = probes.weights
        probed = raw.at(probes.places, len(weights))
        values = probed[: len(weights)]
        # The centres are rounded, so that a fitted trend in float32 subtracts the very same ones.
        centres = (weights @ values).astype(np.float32).astype(float)
        covariance = np.atleast_2d(np.cov(values.T, aweights=weights, ddof=0))
        spreads = np.diag(covariance) ** 0.5
        # Covariates are collinear if their correlation matrix has an eigenvalue below this.
        tolerance = 1e-6
        for i, name in enumerate(functions):
            is_constant = spreads[i] <= 1e-12 * abs(centres[i])
            some = covariance[: i + 1, : i + 1]
            if is_constant or linalg.eigvalsh(some, np.diag(np.diag(some)))[0] < tolerance:
                raise ValueError(
                    f"covariate {name!r} is constant in the window, or a linear function of those "
                    "before it, so its coefficient cannot be found. Drop it."
                )
        probed = (probed - centres) / spreads
        return raw._replace(
            centres=centres,
            spreads=spreads,
            at_survey=_merged(probed[: len(weights)], weights),
            extremes=_extremes(probed[np.isfinite(probed).all(1)]),
        )

    def at(self, places: Places, needed: int | None = None) -> np.ndarray:
        """Return the standardised covariates at ``places``, as ``(locations, covariates)``.

        A missing value is an error at the first ``needed`` locations, which by default is all.
        """
        columns = []
        for name, field in self.fields.items():
            columns.append(np.asarray(field.at(places), float))
            is_finite = np.isfinite(columns[-1][:needed])
            if not is_finite.all():
                raise ValueError(
                    f"covariate {name!r} is missing (masked or NaN) or infinite at "
                    f"{place_name(places.x[np.argmin(is_finite)])}. It must have a value "
                    "throughout the window: fill it in, or shrink the window."
                )
        return (np.stack(columns, 1) - self.centres) / self.spreads


def _merged(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shorten a long rule by merging nearly equal rows, and pad any to one of a few lengths."""
    usual = 2**15
    if len(values) > usual:
        width = 0.005  # In standard deviations. It moves the log of a mean trend by 1e-6 β².
        keys = np.round(values / width) @ np.random.default_rng(0).uniform(1, 2, values.shape[1])
        group = np.unique(keys, return_inverse=True)[1]
        sums = np.stack([np.bincount(group, column * weights) for column in values.T], 1)
        weights = np.bincount(group, weights)
        values = sums / weights[:, None]
    spare = round_up(len(values), usual) - len(values)
    return np.pad(values, ((0, spare), (0, 0)), "edge"), np.pad(weights, (0, spare))


def _extremes(values: np.ndarray) -> np.ndarray:
    """Return the rows of ``values`` that lie furthest in each of many directions."""
    directions = 256  # The random directions of β that are tried, besides the axes.
    count = values.shape[1]
    others = np.random.default_rng(0).normal(size=(directions // 2 * (count > 1), count))
    heights = (values @ ray for ray in np.vstack([np.eye(count), others]))
    return values[np.unique([[height.argmin(), height.argmax()] for height in heights])]


def poisson_fit(coordinates: Coordinates, sample: Sample, area: float) -> tuple[np.ndarray, float]:
    """Fit a Poisson process, and return its θ and its log-likelihood in local units.

    Alpha and the shape are 0 in that θ.
    """
    fixed = coordinates.fixed
    mask = np.asarray(sample.sets.mask)
    exposure = area * sample.weights.sum()
    is_free = np.isnan(coordinates.fixed)
    survey, shares = sample.at_survey or (np.zeros((1, 0)), None)
    totals = survey[0] if sample.at_points is None else sample.at_points[mask].sum(0)

    def mean_trend(betas: np.ndarray) -> float:
        return np.average(np.exp(survey @ betas), weights=shares)

    def level_for(betas: np.ndarray) -> float:
        """Return the log intensity at the covariates' means: the best one, or the fixed one."""
        if is_free[INTENSITY]:
            return np.log(mask.sum() / exposure / mean_trend(betas))
        return fixed[INTENSITY] + betas @ coordinates.centres

    def loss(betas: np.ndarray) -> float:
        level = level_for(betas)
        return exposure * np.exp(level) * mean_trend(betas) - mask.sum() * level - totals @ betas

    known = fixed[BETAS] * coordinates.spreads
    betas = np.nan_to_num(known)
    bounds = np.where(is_free[BETAS], coordinates.box()[:, BETAS], known)
    if is_free[BETAS].any():
        with np.errstate(over="ignore", invalid="ignore"):
            betas = optimize.minimize(loss, betas, method="SLSQP", bounds=bounds.T, tol=1e-8).x
    theta = np.concatenate([[level_for(betas) - coordinates.log_mean, 0, 0], betas])
    return theta, -loss(betas)
