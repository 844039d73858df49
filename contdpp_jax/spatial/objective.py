"""The log-likelihood of a fit, in coordinates θ where the valid models fill a box.

θ holds the log intensity at the covariates' centre, less that of the mean count; alpha as a
share of its limit at that intensity; the shape s as s / (s + its usual value), so that an infinite
one is 1; and each β times its covariate's spread. The *natural* parameters are in the same order:
log intensity, log alpha, the shape, and each β, with lengths in the window's local unit.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.spatial import blockwise
from contdpp_jax.spatial.grid import Grid
from contdpp_jax.spatial.likelihood import Trend, log_densities
from contdpp_jax.spatial.models import Model

INTENSITY, ALPHA, SHAPE, BETAS = 0, 1, 2, slice(3, None)

_LEAST_ALPHA = 1e-4  # Of its limit. The process is then Poisson in effect.
_FURTHEST = 20.0  # In the log intensity, and in each β.
_OVERSHOOT = 0.02  # In log φ(0). A search may step this far past the limit, and finds it smooth.


class Coordinates(NamedTuple):
    """What θ means. ``fixed`` holds natural values, and NaN for those that are free."""

    family: Model  # Any member.
    log_mean: Any
    centres: Any  # Of the covariates, over their spreads.
    spreads: Any
    extremes: Any  # Standardised covariates, at the places where the intensity could be largest.
    fixed: Any

    def box(self) -> np.ndarray:
        """The least and the largest θ, as two rows."""
        box, shape = np.outer([-1, 1], np.full(len(self.fixed), _FURTHEST)), self.family._shape
        box[:, ALPHA] = _LEAST_ALPHA, 1
        box[:, SHAPE] = [s / (s + shape.usual) for s in (shape.low, shape.high)] if shape else 0
        return box

    def decoded(self, theta: Array, dim: int) -> tuple[Model, Array, Array]:
        """The model at the covariates' centre, the standardised β, and the natural parameters."""

        def unless_fixed(index: Any, value: Array, change: Any = lambda fixed: fixed) -> Array:
            fixed = self.fixed[index]
            return jnp.where(jnp.isnan(fixed), value, change(jnp.nan_to_num(fixed)))

        model, shape, value = self.family, self.family._shape, theta[SHAPE]
        betas = unless_fixed(BETAS, theta[BETAS], lambda fixed: fixed * self.spreads)
        offset = betas @ self.centres
        level = unless_fixed(INTENSITY, self.log_mean + theta[INTENSITY], lambda f: f + offset)
        if shape is not None:
            value = unless_fixed(SHAPE, shape.usual * value / (1 - value))
            model = replace(model, **{shape.name: value})
        log_alpha = jnp.log(theta[ALPHA]) - (level + model._log_volume(dim)) / dim
        log_alpha = unless_fixed(ALPHA, log_alpha)
        natural = jnp.concatenate(
            [jnp.stack([level - offset, log_alpha, value]), betas / self.spreads]
        )
        return replace(model, intensity=jnp.exp(level), alpha=jnp.exp(log_alpha)), betas, natural


class Sample(NamedTuple):
    """Patterns, and standardised covariates on a last axis. With none, those are None."""

    sets: PointSet
    weights: Any  # 1 for a pattern, 0 for padding.
    at_points: Any
    at_places: Any  # Of the grid.
    at_survey: Any


@compiled("dim")
def reported_values(theta: Array, coordinates: Coordinates, dim: int) -> tuple[Array, Array]:
    """The natural parameters and then -log φ(0) at each extreme; and their derivatives."""

    def read(theta: Array) -> tuple[Array, Array]:
        model, betas, natural = coordinates.decoded(theta, dim)
        values = jnp.concatenate([natural, -model._log_fill(dim) - coordinates.extremes @ betas])
        return values, values

    return jax.jacfwd(read, has_aux=True)(theta)[::-1]


@compiled("dim")
def _at(theta: Array, coordinates: Coordinates, sample: Sample, dim: int) -> tuple[Model, Any]:
    """The local model at its largest intensity, and any ``Trend``."""
    model, betas, _ = coordinates.decoded(theta, dim)
    peak, trend = lax.stop_gradient((coordinates.extremes @ betas).max()), None
    model = model._scaled(1, dim, jnp.exp(peak))
    excess = jnp.maximum(model._log_fill(dim) - _OVERSHOOT, 0)
    model = replace(model, alpha=model.alpha * jnp.exp(-excess / dim))
    if sample.at_points is not None:
        trend = Trend(*(jnp.exp(z @ betas - peak) for z in sample[2:]))
    return model, trend


def local_model(theta: np.ndarray, coordinates: Coordinates, dim: int) -> Model:
    """The model of θ in local units, at its largest intensity."""
    return _at(theta, coordinates, Sample(*[None] * 5), dim=dim)[0]  # type: ignore[arg-type]


@compiled()
@jax.value_and_grad
def on_grid(theta: Array, coordinates: Coordinates, sample: Sample, grid: Grid) -> Array:
    """The log-likelihood in local units, and its gradient."""
    model, trend = _at(theta, coordinates, sample, dim=grid.nodes.shape[1])
    values = log_densities(model, grid, sample.sets, trend)
    return jnp.where(sample.weights > 0, values, 0).sum()


def in_blocks(
    theta: Any, coordinates: Coordinates, sample: Sample, blocks: blockwise.Blocks
) -> tuple[Array, Array]:
    """``on_grid``, for a large pattern."""
    dim = blocks.tiling.region.dim
    build = functools.partial(_at, coordinates=coordinates, sample=sample, dim=dim)
    return blockwise.value_and_grad(build, jnp.asarray(theta), blocks, sample.weights)
