"""One fit's data, its search, and how the result is read."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, cast

import jax
import numpy as np

from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.numerics.checks import as_float, as_numpy, float_type, round_up
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.spatial.blockwise import Blocks
from contdpp_jax.spatial.covariates import Covariates, poisson_fit
from contdpp_jax.spatial.grid import LEAST_RESOLUTION, grid_of, places_of
from contdpp_jax.spatial.localising import largest_alpha
from contdpp_jax.spatial.methods import Method, as_resolution, method_for, on_one_grid
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.objective import (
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
from contdpp_jax.spatial.patterns import compact
from contdpp_jax.spatial.places import Places
from contdpp_jax.spatial.process import Process
from contdpp_jax.spatial.search import DROP, Surface
from contdpp_jax.spatial.tiling import CROWDED, places_in, tiling_of
from contdpp_jax.spatial.trends import LogLinear
from contdpp_jax.windows.site import LocalPatterns
from contdpp_jax.windows.window import Window

_LEAST_POINTS = 5  # And two more than there are free parameters.
_START = 0.75  # Alpha, as a share of its limit.
_RESTARTS = 0.03, 0.1, 0.3  # Where repulsion is weak, the likelihood may have several peaks.
_WEAK = 4.0  # A gain over Poisson below which those are tried.
_AT_LIMIT = 1e-3
_COARSER = 0.5, 0.7  # The search's share of the resolution: on one grid, and in blocks.


@contextlib.contextmanager
def precision_context(is_wide: bool) -> Iterator[None]:
    """Float64 if ``is_wide``, and the promotions that a user's covariates may need."""
    with (
        jax.enable_x64(is_wide),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


class Problem:
    """One fit's data and likelihood, and after ``maximise`` its ``top``. Use it ``precision_context``."""

    def __init__(
        self,
        family: Any,
        sets: LocalPatterns,
        covariates: Covariates,
        fixed: Any,
        resolution: Any,
        is_quiet: bool,
    ) -> None:
        self.family, self.covariates, site = family, covariates, covariates.site
        self.is_wide = float_type() == np.float64
        self.names = [
            "intensity",
            "alpha",
            family._shape and family._shape.name,
            *covariates.functions,
        ]
        self.fixed, self.count = self._checked(fixed), math.prod(sets.mask.shape[:-1])
        free = np.array([name is not None and name not in self.fixed for name in self.names])
        total, least = int(sets.mask.sum()), max(_LEAST_POINTS, free.sum() + 2)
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
        self.top, self.poisson = poisson_fit(self.coordinates, self._sample, site.region.area)
        peak = self.top[INTENSITY] + (self.coordinates.extremes @ self.top[BETAS]).max()
        self._peak_count = round(total / self.count * math.exp(peak), 3)
        self._wanted = as_resolution(resolution) or max(self._peak_count, LEAST_RESOLUTION)
        self._free, self._is_quiet, self._bar = free, is_quiet, cast(Any, None)
        self.scales = np.full(len(free), total**-0.5)
        self.scales[[INTENSITY, ALPHA, SHAPE]] *= 0.8, 1.2, 3
        self.scales = np.minimum(self.scales, 0.3)
        self._prepare(method_for(site.region, self._wanted, self._peak_count, None, False))

    def _prepare(self, method: Method) -> None:
        """Set up the likelihood. It is coarser than a score's, unless the family may be sharp."""
        covariates, sample, site = self.covariates, self._sample, self.covariates.site
        has_trend, share = bool(covariates.functions), _COARSER[method.design is not None]
        share = 1 if self.family._can_be_sharp else share
        self.method, self._layout = method, cast(Any, None)
        if method.design is not None:
            band = method.design.band * share ** (1 / site.dim)
            tiling = tiling_of(site.region, method.design._replace(band=band), has_trend)
            self._layout = Blocks.of(tiling, self._sets, self._peak_count, self._is_quiet)
            if self._layout is None:
                return self._prepare(on_one_grid(self._wanted, site.dim, CROWDED))
            if has_trend:  # A large pattern needs a finer rule for the mean than the survey is.
                values = covariates.at(places_in(site, tiling))
                finer = sample._replace(at_survey=values)
                area, shares = site.region.area, tiling.weights()
                self.poisson = poisson_fit(self.coordinates, finer, area, shares)[1]
                sample = sample._replace(at_places=values)
        else:
            coarse = int(method.resolution * share)
            self._layout = grid_of(site.region, coarse, has_trend)
            if has_trend:
                sample = sample._replace(at_places=covariates.at(places_of(site, coarse)))
        self.sample = jax.device_put(sample)
        self.surface = Surface(self._likelihood, self._readings, self.coordinates.box(), self._free)

    @contextlib.contextmanager
    def counted(self, progress: bool | None) -> Iterator[None]:
        with progress_bar(0, progress, " evaluations") as self._bar:
            yield
        self._bar = None

    @property
    def best(self) -> float:
        return self.surface.value(self.top)[0]

    def maximise(self) -> bool:
        """Whether it converged. If the estimate needs wider blocks, it goes on with those."""
        converged, site = self._search(self._start()), self.covariates.site
        while self.method.design is not None:
            model = local_model(self.top, self.coordinates, site.dim)
            needed = method_for(site.region, self._wanted, self._peak_count, model, False)
            if needed.design is not None and needed.design.overlap <= self.method.design.overlap:
                break
            self._prepare(needed)
            self.top, converged = self.surface.climb(self.top, self.scales)
        self.natural, self.room = (
            self.surface.natural(self.top)[0],
            self.surface.room(self.top)[0].min(),
        )
        return converged

    def _search(self, start: np.ndarray) -> bool:
        surface = self.surface
        self.top, converged = surface.climb(start, self.scales)
        if surface.free[ALPHA] and not self.best > self.poisson + _WEAK:
            others = np.tile(self.top if converged else start, (len(_RESTARTS), 1))
            others[:, ALPHA] = np.array(_RESTARTS) * start[ALPHA] / _START
            other = max(others, key=lambda theta: surface.value(theta)[0])
            if (
                surface.value(other)[0] > self.best
                or self.top[ALPHA] < others[0, ALPHA]
                or not converged
            ):
                found = (
                    (self.top, converged),
                    surface.climb(
                        other, self.scales * np.where(np.arange(len(other)) == ALPHA, 0.3, 1)
                    ),
                )
                self.top, converged = max(found, key=lambda item: surface.value(item[0])[0])
        if self.best == -np.inf:
            raise ValueError(
                "The likelihood is zero within rounding: some points are far too close for the "
                "fixed values. Free alpha, or drop near duplicates."
            )
        return converged

    def intervals(self) -> dict[str, tuple[float, float]]:
        natural, shape = self.natural, self.family._shape
        ends = np.stack([natural, natural])
        is_poisson = self.surface.free[ALPHA] and self.best - self.poisson < DROP
        for index in np.flatnonzero(self.surface.free).tolist():
            if is_poisson and index == SHAPE:
                ends[:, index] = shape.low, shape.high
            else:
                ends[:, index] = self.surface.interval(
                    index, self.top, self.scales, is_poisson and index == ALPHA
                )
        low, high = map(self.named, (np.minimum(ends[0], natural), np.maximum(ends[1], natural)))
        return {name: (low[name], high[name]) for name in low}

    def named(self, natural: np.ndarray) -> dict[str, float]:
        """Parameters by name, in the map's units."""
        values, site = natural.copy(), self.covariates.site
        with np.errstate(over="ignore"):
            values[:SHAPE] = np.exp(natural[:SHAPE] + np.log(site.unit) * np.array([-site.dim, 1]))
        if self.family._shape:
            values[SHAPE] = np.clip(values[SHAPE], self.family._shape.low, self.family._shape.high)
        found = {
            name: value for name, value in zip(self.names, values.tolist(), strict=True) if name
        }
        return found | self.fixed

    def process(self, window: Window, parameters: dict[str, float]) -> Process:
        """In the user's precision, where rounding must not carry it past the limit."""
        covariates, trend = self.covariates, None
        betas = np.array([parameters[name] for name in covariates.functions])
        level = self.natural[INTENSITY] + betas @ covariates.centres
        model = self._model(
            parameters | {"intensity": math.exp(level) / covariates.site.unit**window.dim}
        )
        if covariates.functions:
            leaves = as_float(betas, "fit"), as_float(covariates.centres, "fit")
            trend = LogLinear(*leaves, tuple(covariates.functions.values()))
        limit = largest_alpha(model, covariates.site, trend)
        model = replace(model, alpha=as_float(min(parameters["alpha"], limit), "alpha"))
        return Process(model, window, trend, resolution=self.method.resolution)

    def notes(self, converged: bool, parameters: dict[str, float]) -> Iterator[str]:
        gain, free, shape = self.best - self.poisson, self.surface.free, self.family._shape
        yield f"Against a Poisson process the log-likelihood gains {gain:.2f}."
        if free[ALPHA] and gain < DROP:
            yield (
                "No repulsion was found: a Poisson process fits as well. The pattern may be random "
                "or clustered, and a DPP cannot describe clustering."
            )
        if self.room < _AT_LIMIT:
            yield (
                "The estimate lies on the existence limit: the pattern may be more regular than "
                "this family can be."
            )
        if shape and free[SHAPE] and np.isclose(self.top, self.surface.box)[:, SHAPE].any():
            yield f"{shape.name} is at an end of its range, {shape.low:g} to {shape.high:g}."
        if (np.isclose(self.top, self.surface.box).any(0) & free)[BETAS].any():
            yield "A coefficient ran off: its covariate separates the points from empty ground."
        if not 0 < parameters["intensity"] < math.inf:
            yield "The intensity where all covariates are 0 is out of range. Centre them."
        if not converged:
            yield "The search did not converge, so these values may not be the best."

    def _likelihood(self, theta: np.ndarray) -> Any:
        if self._bar is not None:
            self._bar.update()
        likelihood = on_grid if self.method.design is None else in_blocks
        return likelihood(theta, self.coordinates, self.sample, self._layout)

    def _readings(self, theta: Any) -> Any:
        return reported_values(theta, self.coordinates, self.covariates.site.dim)

    def _start(self) -> np.ndarray:
        """A valid θ near the Poisson fit."""
        surface, theta, dim = self.surface, self.top.copy(), self.covariates.site.dim
        theta[ALPHA], theta[SHAPE] = 1, surface.box[1, SHAPE] and 0.5
        room = surface.room(theta)[0].min()
        if surface.free[ALPHA]:
            theta[ALPHA] = _START * math.exp(room / dim)
        elif room < 0 and surface.free[INTENSITY]:
            theta[INTENSITY] += room
        elif room < 0:
            tries = np.tile(theta, (2, 16, 1))
            low, high = surface.box[:, SHAPE]
            tries[:, :, SHAPE], tries[1, :, BETAS] = np.linspace(low, high, 16), 0
            theta = max(tries.reshape(-1, len(theta)), key=lambda t: surface.room(t)[0].min())
            room = surface.room(theta)[0].min()
            if room < -_AT_LIMIT / 10:
                alpha = self.fixed["alpha"]
                raise ValueError(
                    f"The fixed alpha={alpha:g} is past the existence limit at the fixed "
                    f"intensity. The largest valid alpha is {alpha * math.exp(room / dim):.6g}."
                )
        return np.clip(theta, *surface.box)

    def _model(self, values: Mapping[str, float]) -> Model:
        return self.family(*(values.get(name, 1.0) for name in self.names[: BETAS.start] if name))

    def _natural(self, values: dict[str, float]) -> np.ndarray:
        site, natural = self.covariates.site, np.array([values.get(n, np.nan) for n in self.names])
        natural[:SHAPE] = np.log(natural[:SHAPE]) + np.log(site.unit) * np.array([site.dim, -1])
        return natural

    def _checked(self, fixed: Any) -> dict[str, float]:
        names, fixed = (
            [name for name in self.names if name is not None],
            {} if fixed is None else fixed,
        )
        if len(set(names)) < len(names) or not all(
            name and isinstance(name, str) for name in names
        ):
            raise ValueError(
                f"covariates must be named by strings that no parameter has, got {names}."
            )
        if not isinstance(fixed, Mapping) or not fixed.keys() <= set(names):
            raise ValueError(f"fixed must map some of {names} to values, got {fixed!r}.")
        arrays = {name: as_numpy(value, f"fixed[{name!r}]") for name, value in fixed.items()}
        if not all(value.size == 1 and np.isfinite(value) for value in arrays.values()):
            raise ValueError(f"fixed must hold one finite number for each name, got {fixed!r}.")
        values = {name: value.item() for name, value in arrays.items()}
        self._model(values)
        return values

    def _sampled(self, sets: LocalPatterns) -> tuple[PointSet, Sample]:
        """Padded with empty patterns, so that near numbers of them share a compilation."""
        x, mask = map(np.asarray, compact(sets.sets))
        spare = (round_up(self.count, 2) if self.count > 1 else 1) - self.count
        x, mask = np.pad(x, ((0, spare), (0, 0), (0, 0))), np.pad(mask, ((0, spare), (0, 0)))
        weights = (np.arange(len(x)) < self.count).astype(float)
        exact = PointSet(x, mask)  # type: ignore[arg-type]
        rounded = PointSet(x.astype(float_type()), mask)  # type: ignore[arg-type]
        if not self.covariates.functions:
            return exact, Sample(rounded, weights, None, None, None)
        values = np.zeros((*mask.shape, len(self.covariates.functions)))
        values[mask] = self.covariates.at(Places(self.covariates.site, sets.x[sets.mask]))
        return exact, Sample(rounded, weights, values, None, self.covariates.at_survey)
