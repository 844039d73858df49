"""The state of one fit: its data, its search, and the conversion of its result for the user.

A fit begins with a Poisson regression, which gives starting values and a log-likelihood to compare
with. ``search.py`` then maximises the DPP's likelihood over θ, which ``objective.py`` defines, as
it does the *natural* parameters. Lengths are in the window's local unit until ``named`` converts
them.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, cast

import jax
import numpy as np

from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.plumbing.checks import as_float, as_numpy, float_type, round_up
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.spatial.fields.places import Places, probes_of
from contdpp_jax.spatial.fields.trends import LogLinear, grids_of
from contdpp_jax.spatial.fits.covariates import Covariates, poisson_fit
from contdpp_jax.spatial.fits.objective import (
    ALPHA,
    BETAS,
    INTENSITY,
    SHAPE,
    Coordinates,
    Sample,
    in_blocks,
    local_model,
    on_grid,
    reported_values,
)
from contdpp_jax.spatial.fits.search import DROP, Surface
from contdpp_jax.spatial.patterns import compact
from contdpp_jax.spatial.process import Process
from contdpp_jax.spatial.scores.blockwise import Blocks
from contdpp_jax.spatial.scores.focus import focus_of
from contdpp_jax.spatial.scores.grid import LEAST_RESOLUTION, grid_of, places_of
from contdpp_jax.spatial.scores.methods import Method, as_resolution, method_for, on_one_grid
from contdpp_jax.spatial.scores.tiling import CROWDED, places_in, tiling_of
from contdpp_jax.spatial.stationary.localising import largest_alpha
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.windows.site import LocalPatterns
from contdpp_jax.windows.window import Window

# The search starts with alpha at this share of its existence limit.
_START = 0.75
# An estimate whose margin, -log φ(0), is below this counts as on the existence limit.
_AT_LIMIT = 1e-3


@contextlib.contextmanager
def precision_context(is_float64: bool) -> Iterator[None]:
    """Use float64 if ``is_float64``, and allow the promotions that a user's covariates may need."""
    with (
        jax.enable_x64(is_float64),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


class Problem:
    """One fit's data and likelihood. Build and use it inside ``precision_context``.

    Args:
        family: The class of the model.
        sets: The observed patterns, already checked.
        covariates: The covariates, of which there may be none, and the window's site.
        fixed: The user's fixed values, by name.
        resolution: The user's resolution, or None.
        is_quiet: Whether to hide the progress bar of a likelihood in blocks.

    Attributes:
        names: The name of each entry of θ. The shape's is None if the family has no shape.
        count: The number of patterns.
        log_volume: What to subtract from a log-likelihood in local units, to have it in the map's.
        poisson: The maximised log-likelihood of a Poisson process, in local units.
        scales: Rough standard errors of θ.
        estimate: The best θ so far, which before ``maximise`` is the Poisson fit.
        natural: The natural parameters of the estimate, after ``maximise``.
        margin: The estimate's least -log φ(0) over the window, after ``maximise``.
    """

    def __init__(
        self,
        family: Any,
        sets: LocalPatterns,
        covariates: Covariates,
        fixed: Any,
        resolution: Any,
        is_quiet: bool,
    ) -> None:
        self.family = family
        self.covariates = covariates
        site = covariates.site
        self.is_float64 = float_type() == np.float64
        self.names = [
            "intensity",
            "alpha",
            family._shape and family._shape.name,
            *covariates.functions,
        ]
        self.fixed = self._checked(fixed)
        self.count = math.prod(sets.mask.shape[:-1])
        free = np.array([name is not None and name not in self.fixed for name in self.names])
        least_points = 5  # A fit needs this many points, and two more than its free parameters.
        total = int(sets.mask.sum())
        least = max(least_points, free.sum() + 2)
        if total < least:
            raise ValueError(f"points has too few points to fit: {total}, and this needs {least}.")
        self.log_volume = total * site.dim * math.log(site.unit)
        self.coordinates = Coordinates(
            self._model({}),
            math.log(total / self.count / site.region.area),
            covariates.centres / covariates.spreads,
            covariates.spreads,
            covariates.extremes,
            self._natural(self.fixed),
        )
        self._sets, self._sample = self._sampled(sets)
        self.estimate, self.poisson = poisson_fit(self.coordinates, self._sample, site.region.area)
        peak = self.estimate[INTENSITY] + (self.coordinates.extremes @ self.estimate[BETAS]).max()
        # The expected count, if the whole window had the Poisson fit's largest intensity.
        self._peak_count = round(total / self.count * math.exp(peak), 3)
        self._wanted = as_resolution(resolution) or max(self._peak_count, LEAST_RESOLUTION)
        self._free = free
        self._is_quiet = is_quiet
        self._bar = cast(Any, None)
        self.scales = np.full(len(free), total**-0.5)
        self.scales[[INTENSITY, ALPHA, SHAPE]] *= 0.8, 1.2, 3
        self.scales = np.minimum(self.scales, 0.3)
        self._resolution = as_resolution(resolution)
        if not self._prepare_focus():
            self._prepare(method_for(site.region, self._wanted, self._peak_count, None, False))

    def _prepare_focus(self) -> bool:
        """Set up the likelihood on the peak of the Poisson fit's trend, if that is narrow."""
        covariates = self.covariates
        sample = self._sample
        if not covariates.functions:
            return False
        betas = self.estimate[BETAS]
        peak = (covariates.extremes @ betas).max()
        grids = grids_of(covariates.fields.values())
        probes = probes_of(covariates.site, grids)

        def trend(z: np.ndarray) -> np.ndarray:
            return np.exp(z @ betas - peak)

        count = sample.sets.mask.shape[1]
        focus = focus_of(lambda x: trend(covariates.at(x, 0)), probes, grids, self._wanted, count)
        if focus is None:
            return False
        faint = tuple(trend(z) <= focus.faint for z in (sample.at_points, sample.at_survey[0]))
        self.method = Method(round(self._wanted))
        self._layout: Any = focus.grid
        self._search_in(sample._replace(at_places=covariates.at(focus.places), faint=faint))
        return True

    def _prepare(self, method: Method) -> None:
        """Set up the likelihood for ``method``, and the ``surface`` that searches it.

        The search has a lower resolution than ``log_prob``, unless the family's spectral density
        can drop abruptly.
        """
        coarser = 0.5, 0.7  # The search's share of the resolution: on one grid, and in blocks.
        covariates = self.covariates
        sample = self._sample
        site = self.covariates.site
        has_trend = bool(covariates.functions)
        share = coarser[method.design is not None]
        share = 1 if self.family._can_be_sharp else share
        self.method = method
        self._layout = None
        if method.design is not None:
            band = method.design.band * share ** (1 / site.dim)
            tiling = tiling_of(site.region, method.design._replace(band=band), has_trend)
            self._layout = Blocks.of(tiling, self._sets, self._peak_count, self._is_quiet)
            if self._layout is None:
                return self._prepare(on_one_grid(self._wanted, site.dim, CROWDED))
            if has_trend:
                values = covariates.at(places_in(site, tiling))
                sample = sample._replace(at_places=values)
            if has_trend and None in grids_of(covariates.fields.values()):
                # For a function's mean, a large pattern needs a finer rule than the window's own.
                finer = sample._replace(at_survey=(values, tiling.weights()))
                self.poisson = poisson_fit(self.coordinates, finer, site.region.area)[1]
                sample = sample._replace(at_survey=None)
        else:
            coarse = int(method.resolution * share)
            self._layout = grid_of(site.region, coarse, has_trend)
            if has_trend:
                sample = sample._replace(at_places=covariates.at(places_of(site, coarse)))
        self._resolution = method.resolution
        self._search_in(sample)

    def _search_in(self, sample: Sample) -> None:
        self.sample = jax.device_put(sample)
        self.surface = Surface(
            self._likelihood, self._reported_values, self.coordinates.box(), self._free
        )

    @contextlib.contextmanager
    def counted(self, progress: bool | None) -> Iterator[None]:
        """Count the likelihood's evaluations on a progress bar, within this context."""
        with progress_bar(0, progress, " evaluations") as self._bar:
            yield
        self._bar = None

    @property
    def best(self) -> float:
        """The log-likelihood of the current estimate, in local units."""
        return self.surface.value(self.estimate)[0]

    def maximise(self) -> bool:
        """Find the estimate, and return whether the search converged.

        If the estimated model needs blocks with wider overlaps, the search continues with those.
        """
        converged = self._search(self._start())
        site = self.covariates.site
        while self.method.design is not None:
            model = local_model(self.estimate, self.coordinates, site.dim)
            needed = method_for(site.region, self._wanted, self._peak_count, model, False)
            if needed.design is not None and needed.design.overlap <= self.method.design.overlap:
                break
            self._prepare(needed)
            self.estimate, converged = self.surface.maximise(self.estimate, self.scales)
        self.natural = self.surface.natural(self.estimate)[0]
        self.margin = self.surface.margins(self.estimate)[0].min()
        return converged

    def _search(self, start: np.ndarray) -> bool:
        """Search from ``start``, and perhaps from a smaller alpha. Return whether it converged."""
        # Where repulsion is weak, the likelihood may have several peaks. So if the log-likelihood
        # gains no more than ``weak_gain`` over Poisson, alpha is tried at these shares of its
        # limit.
        restarts = 0.03, 0.1, 0.3
        weak_gain = 4.0
        surface = self.surface
        self.estimate, converged = surface.maximise(start, self.scales)
        if surface.free[ALPHA] and not self.best > self.poisson + weak_gain:
            others = np.tile(self.estimate if converged else start, (len(restarts), 1))
            others[:, ALPHA] = np.array(restarts) * start[ALPHA] / _START
            other = max(others, key=lambda theta: surface.value(theta)[0])
            if (
                surface.value(other)[0] > self.best
                or self.estimate[ALPHA] < others[0, ALPHA]
                or not converged
            ):
                shorter = self.scales * np.where(np.arange(len(other)) == ALPHA, 0.3, 1)
                found = (self.estimate, converged), surface.maximise(other, shorter)
                self.estimate, converged = max(found, key=lambda item: surface.value(item[0])[0])
        if self.best == -np.inf:
            raise ValueError(
                "The likelihood is zero within rounding: some points are far too close for the "
                "fixed values. Free alpha, or drop near duplicates."
            )
        return converged

    def intervals(self) -> dict[str, tuple[float, float]]:
        """Return the 95% profile likelihood intervals by name, in the map's units.

        If a Poisson process fits about as well, alpha's interval reaches 0, and the shape's is its
        whole range.
        """
        natural = self.natural
        shape = self.family._shape
        ends = np.stack([natural, natural])
        is_poisson = self.surface.free[ALPHA] and self.best - self.poisson < DROP
        for index in np.flatnonzero(self.surface.free).tolist():
            if is_poisson and index == SHAPE:
                ends[:, index] = shape.low, shape.high
            else:
                is_open = is_poisson and index == ALPHA
                ends[:, index] = self.surface.interval(index, self.estimate, self.scales, is_open)
        low, high = map(self.named, (np.minimum(ends[0], natural), np.maximum(ends[1], natural)))
        return {name: (low[name], high[name]) for name in low}

    def named(self, natural: np.ndarray) -> dict[str, float]:
        """Convert natural parameters to the user's: by name, and in the map's units."""
        values = natural.copy()
        site = self.covariates.site
        with np.errstate(over="ignore"):
            values[:SHAPE] = np.exp(natural[:SHAPE] + np.log(site.unit) * np.array([-site.dim, 1]))
        if self.family._shape:
            values[SHAPE] = np.clip(values[SHAPE], self.family._shape.low, self.family._shape.high)
        pairs = zip(self.names, values.tolist(), strict=True)
        found = {name: value for name, value in pairs if name}
        return found | self.fixed

    def process(self, window: Window, parameters: dict[str, float]) -> Process:
        """Build the fitted ``Process``, in the user's precision.

        Alpha is capped at the existence limit, past which rounding might otherwise carry it.
        """
        covariates = self.covariates
        trend = None
        betas = np.array([parameters[name] for name in covariates.functions])
        level = self.natural[INTENSITY] + betas @ covariates.centres
        intensity = math.exp(level) / covariates.site.unit**window.dim
        model = self._model(parameters | {"intensity": intensity})
        if covariates.functions:
            leaves = as_float(betas, "fit"), as_float(covariates.centres, "fit")
            trend = LogLinear(*leaves, tuple(covariates.functions.values()))
        limit = largest_alpha(model, covariates.site, trend)
        model = replace(model, alpha=as_float(min(parameters["alpha"], limit), "alpha"))
        return Process(model, window, trend, resolution=self._resolution)

    def notes(self, converged: bool, parameters: dict[str, float]) -> Iterator[str]:
        """Yield the sentences that end the fit's summary."""
        gain = self.best - self.poisson
        free = self.surface.free
        shape = self.family._shape
        yield f"Against a Poisson process the log-likelihood gains {gain:.2f}."
        if free[ALPHA] and gain < DROP:
            yield (
                "No repulsion was found: a Poisson process fits as well. The pattern may be random "
                "or clustered, and a DPP cannot describe clustering."
            )
        if self.margin < _AT_LIMIT:
            yield (
                "The estimate lies on the existence limit: the pattern may be more regular than "
                "this family can be."
            )
        if shape and free[SHAPE] and np.isclose(self.estimate, self.surface.box)[:, SHAPE].any():
            yield f"{shape.name} is at an end of its range, {shape.low:g} to {shape.high:g}."
        if (np.isclose(self.estimate, self.surface.box).any(0) & free)[BETAS].any():
            yield "A coefficient ran off: its covariate separates the points from empty ground."
        if not 0 < parameters["intensity"] < math.inf:
            yield "The intensity where all covariates are 0 is out of range. Centre them."
        if not converged:
            yield "The search did not converge, so these values may not be the best."

    def _likelihood(self, theta: np.ndarray) -> Any:
        """Return the log-likelihood at θ in local units, and its gradient."""
        if self._bar is not None:
            self._bar.update()
        likelihood = on_grid if self.method.design is None else in_blocks
        return likelihood(theta, self.coordinates, self.sample, self._layout)

    def _reported_values(self, theta: Any) -> Any:
        return reported_values(theta, self.coordinates, self.covariates.site.dim)

    def _start(self) -> np.ndarray:
        """Return a θ near the Poisson fit, at which the model exists.

        The first choice is to lower alpha, and the second the intensity. If both are fixed, a range
        of shapes is tried, with the Poisson fit's β and with β = 0.
        """
        surface = self.surface
        theta = self.estimate.copy()
        dim = self.covariates.site.dim
        theta[ALPHA] = 1
        theta[SHAPE] = surface.box[1, SHAPE] and 0.5  # The usual shape, or 0 if there is none.
        margin = surface.margins(theta)[0].min()
        if surface.free[ALPHA]:
            theta[ALPHA] = _START * math.exp(margin / dim)
        elif margin < 0 and surface.free[INTENSITY]:
            theta[INTENSITY] += margin
        elif margin < 0:
            tries = np.tile(theta, (2, 16, 1))
            low, high = surface.box[:, SHAPE]
            tries[:, :, SHAPE] = np.linspace(low, high, 16)
            tries[1, :, BETAS] = 0
            theta = max(tries.reshape(-1, len(theta)), key=lambda t: surface.margins(t)[0].min())
            margin = surface.margins(theta)[0].min()
            if margin < -_AT_LIMIT / 10:
                alpha = self.fixed["alpha"]
                raise ValueError(
                    f"The fixed alpha={alpha:g} is past the existence limit at the fixed "
                    f"intensity. The largest valid alpha is {alpha * math.exp(margin / dim):.6g}."
                )
        return np.clip(theta, *surface.box)

    def _model(self, values: Mapping[str, float]) -> Model:
        """Build a model of the family from named values, with 1 for any that is missing."""
        return self.family(*(values.get(name, 1.0) for name in self.names[: BETAS.start] if name))

    def _natural(self, values: dict[str, float]) -> np.ndarray:
        """Convert the user's named values to natural parameters, with NaN for any not given."""
        site = self.covariates.site
        natural = np.array([values.get(n, np.nan) for n in self.names])
        natural[:SHAPE] = np.log(natural[:SHAPE]) + np.log(site.unit) * np.array([site.dim, -1])
        return natural

    def _checked(self, fixed: Any) -> dict[str, float]:
        """Check the covariates' names and the user's ``fixed``, and return it as plain numbers."""
        names = [name for name in self.names if name is not None]
        fixed = {} if fixed is None else fixed
        has_repeat = len(set(names)) < len(names)
        if has_repeat or not all(name and isinstance(name, str) for name in names):
            raise ValueError(
                f"covariates must be named by strings that no parameter has, got {names}."
            )
        if not isinstance(fixed, Mapping) or not fixed.keys() <= set(names):
            raise ValueError(f"fixed must map some of {names} to values, got {fixed!r}.")
        arrays = {name: as_numpy(value, f"fixed[{name!r}]") for name, value in fixed.items()}
        if not all(value.size == 1 and np.isfinite(value) for value in arrays.values()):
            raise ValueError(f"fixed must hold one finite number for each name, got {fixed!r}.")
        values = {name: value.item() for name, value in arrays.items()}
        self._model(values)  # The family's constructor checks their ranges.
        return values

    def _sampled(self, sets: LocalPatterns) -> tuple[PointSet, Sample]:
        """Return the local patterns unrounded, and as a ``Sample`` in the working precision.

        Empty patterns are added, so that similar numbers of replicates share a compilation.
        """
        x, mask = map(np.asarray, compact(sets.sets))
        spare = (round_up(self.count, 2) if self.count > 1 else 1) - self.count
        x = np.pad(x, ((0, spare), (0, 0), (0, 0)))
        mask = np.pad(mask, ((0, spare), (0, 0)))
        weights = (np.arange(len(x)) < self.count).astype(float)
        exact = PointSet(x, mask)  # type: ignore[arg-type]
        rounded = PointSet(x.astype(float_type()), mask)  # type: ignore[arg-type]
        if not self.covariates.functions:
            return exact, Sample(rounded, weights, None, None, None)
        values = np.zeros((*mask.shape, len(self.covariates.functions)))
        values[mask] = self.covariates.at(Places(self.covariates.site, sets.x[sets.mask]))
        return exact, Sample(rounded, weights, values, None, self.covariates.at_survey)
