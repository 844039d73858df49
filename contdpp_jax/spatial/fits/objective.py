"""The log-likelihood of a fit, in coordinates θ that keep the search within a box.

The entries of θ are:

- the log intensity at the covariates' means, less the log of the observed mean intensity;
- alpha, as a share of its existence limit at that intensity;
- the shape s, as s / (s + its usual value), so that an infinite shape is 1;
- each coefficient β, times its covariate's standard deviation.

With no covariates and a free alpha, the valid models fill the box. Otherwise the existence limit is
a further constraint, which ``reported_values`` measures.

The *natural* parameters are in the same order: log intensity where the covariates are 0, log alpha,
the shape, and each β. Their lengths are in the window's local unit.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.spatial.scores import blockwise
from contdpp_jax.spatial.scores.grid import Grid
from contdpp_jax.spatial.scores.likelihood import Trend, log_densities
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.spatial.stationary.split import Shares

# The position of each parameter, in θ and among the natural parameters.
INTENSITY = 0
ALPHA = 1
SHAPE = 2
BETAS = slice(3, None)


class Coordinates(NamedTuple):
    """The constants that relate θ to a model.

    Attributes:
        family: Any model of the family, whose parameters are replaced.
        log_mean: The log of the observed number of points per unit of local area.
        centres: The covariates' means, divided by their standard deviations.
        spreads: The covariates' standard deviations.
        extremes: ``(locations, covariates)`` standardised values, where the intensity may peak.
        fixed: The natural parameters that are fixed, with NaN for those that are free.
    """

    family: Model
    log_mean: Any
    centres: Any
    spreads: Any
    extremes: Any
    fixed: Any

    def box(self) -> np.ndarray:
        """Return the lower and upper bounds on θ, as two rows."""
        least_alpha = 1e-4  # At this share of its limit, the process is Poisson in effect.
        furthest = 20.0  # The bound on the log intensity and on each β, either side of 0.
        box = np.outer([-1, 1], np.full(len(self.fixed), furthest))
        shape = self.family._shape
        box[:, ALPHA] = least_alpha, 1
        box[:, SHAPE] = [s / (s + shape.usual) for s in (shape.low, shape.high)] if shape else 0
        return box

    def decoded(self, theta: Array, dim: int) -> tuple[Model, Array, Array]:
        """Return θ's model at the covariates' means, standardised β, and natural parameters."""

        def unless_fixed(index: Any, value: Array, change: Any = lambda fixed: fixed) -> Array:
            fixed = self.fixed[index]
            return jnp.where(jnp.isnan(fixed), value, change(jnp.nan_to_num(fixed)))

        model = self.family
        shape = self.family._shape
        value = theta[SHAPE]
        betas = unless_fixed(BETAS, theta[BETAS], lambda fixed: fixed * self.spreads)
        offset = betas @ self.centres
        level = unless_fixed(INTENSITY, self.log_mean + theta[INTENSITY], lambda f: f + offset)
        if shape is not None:
            value = unless_fixed(SHAPE, shape.usual * value / (1 - value))
            model = replace(model, **{shape.name: value})
        log_alpha = jnp.log(theta[ALPHA]) - (level + model._log_volume(dim)) / dim
        log_alpha = unless_fixed(ALPHA, log_alpha)
        of_model = jnp.stack([level - offset, log_alpha, value])
        natural = jnp.concatenate([of_model, betas / self.spreads])
        return replace(model, intensity=jnp.exp(level), alpha=jnp.exp(log_alpha)), betas, natural


class Sample(NamedTuple):
    """A fit's patterns, with their standardised covariates on a last axis.

    Attributes:
        sets: ``(m, n, d)`` patterns in local coordinates.
        weights: ``(m,)`` ones for real patterns, and zeros for the padding.
        at_points: The covariates at the patterns' points. Like the next two, it is None if the fit
            has no covariates.
        at_places: The covariates at the quadrature nodes of the grid or the blocks.
        at_survey: The covariates on the window's own rule, and its weights.
        faint: As in ``Trend``.
    """

    sets: PointSet
    weights: Any
    at_points: Any
    at_places: Any
    at_survey: Any
    faint: Any = None


@compiled("dim")
def reported_values(theta: Array, coordinates: Coordinates, dim: int) -> tuple[Array, Array]:
    """Return the natural parameters followed by the margins, and the Jacobian of them all.

    There is a margin, -log φ(0), for each row of ``coordinates.extremes``. The model exists if none
    is negative.
    """

    def read(theta: Array) -> tuple[Array, Array]:
        model, betas, natural = coordinates.decoded(theta, dim)
        values = jnp.concatenate([natural, -model._log_fill(dim) - coordinates.extremes @ betas])
        return values, values

    return jax.jacfwd(read, has_aux=True)(theta)[::-1]


@compiled("dim")
def _at(theta: Array, coordinates: Coordinates, sample: Sample, dim: int) -> tuple[Model, Any]:
    """Return θ's model in local units at its largest intensity, and its ``Trend`` or None."""
    # The search may step this far past the existence limit in log φ(0), and still find a smooth
    # likelihood. Beyond that, alpha is reduced.
    overshoot = 0.02
    model, betas, _ = coordinates.decoded(theta, dim)
    peak = lax.stop_gradient((coordinates.extremes @ betas).max())
    trend = None
    model = model._scaled(1, dim, jnp.exp(peak))
    excess = jnp.maximum(model._log_fill(dim) - overshoot, 0)
    model = replace(model, alpha=model.alpha * jnp.exp(-excess / dim))
    if sample.at_points is not None:
        survey = sample.at_survey and Shares(
            jnp.exp(sample.at_survey[0] @ betas - peak), sample.at_survey[1]
        )
        at_points, at_nodes = (jnp.exp(z @ betas - peak) for z in sample[2:4])
        trend = Trend(at_points, at_nodes, survey, sample.faint)
    return model, trend


def local_model(theta: np.ndarray, coordinates: Coordinates, dim: int) -> Model:
    """Return θ's model in local units, at its largest intensity."""
    return _at(theta, coordinates, Sample(*[None] * 5), dim=dim)[0]  # type: ignore[arg-type]


@compiled()
@jax.value_and_grad
def on_grid(theta: Array, coordinates: Coordinates, sample: Sample, grid: Grid) -> Array:
    """Return the log-likelihood of small patterns in local units, and its gradient in θ."""
    model, trend = _at(theta, coordinates, sample, dim=grid.nodes.shape[1])
    values = log_densities(model, grid, sample.sets, trend)
    return jnp.where(sample.weights > 0, values, 0).sum()


def in_blocks(
    theta: Any, coordinates: Coordinates, sample: Sample, blocks: blockwise.Blocks
) -> tuple[Array, Array]:
    """Return the log-likelihood of large patterns in local units, and its gradient in θ."""
    dim = blocks.tiling.region.dim
    build = functools.partial(_at, coordinates=coordinates, sample=sample, dim=dim)
    return blockwise.value_and_grad(build, jnp.asarray(theta), blocks, sample.weights)
