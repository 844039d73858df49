"""What the spectrum's route does alike for sets of fixed and of random size."""

import abc
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import with_safe_padding
from contdpp_jax.kernels.separable import TO_THE_WALK, standardise
from contdpp_jax.limits import MAX_AXIS_RANK
from contdpp_jax.numerics.checks import concrete, precision_hint, refuse_nan, warn
from contdpp_jax.numerics.module import static
from contdpp_jax.numerics.runtime_checks import with_runtime_check
from contdpp_jax.numerics.symmetric import Contour
from contdpp_jax.numerics.transforms import compiled, detached, eagerly
from contdpp_jax.routes.base import EstimateOptions, Route, TruncationWarning
from contdpp_jax.spectra.conditioned import conditioned
from contdpp_jax.spectra.eigenvalues.base import Choice
from contdpp_jax.spectra.errors import SpectrumLimitError
from contdpp_jax.spectra.expansion import Expansion

_COARSE = 0.01  # A bound on the total variation above this is worth a warning.
_POINTS_AT_ONCE = 2**14  # Of an intensity, between two reports of an eager call's progress.
_UNCERTIFIED = (
    "This process has no certificate, which needs L~ ≤ L: rff lacks that, and it is lost on "
    "conditioning twice or after from_marginal. Estimate the distance with "
    "cd.diagnostics.total_variation."
)


class Summary(NamedTuple):
    """What a process works out once, when it is built. All are NaN if it is invalid."""

    log_normalizer: Array
    expected_size: Array
    log_z: Array  # Eigenfunction n is chosen with a chance of about zλ_n / (1 + zλ_n).
    distance: Array | None  # ``Eigenvalues.distance``

    def unless_invalid(self, valid: Array) -> "Summary":
        """NaN where not ``valid``."""
        return jax.tree.map(lambda value: value * jnp.where(valid, 1.0, jnp.nan), self)


class SpectrumRoute(Route):
    """The process of ``expansion``. ``fixed`` and ``random`` say how a draw chooses its terms."""

    expansion: Expansion
    summary: Summary
    tolerance: float | None = static()  # It must meet one that was stated, or a kernel's.
    name = "spectrum"

    @abc.abstractmethod
    def choose(self, seed: Array) -> Choice:
        """Phase 1 of one draw."""

    @abc.abstractmethod
    def contour(self) -> Contour:
        """The contour whose averages give each eigenfunction's chance of being chosen."""

    @abc.abstractmethod
    def given(self, expansion: Expansion, count: int) -> Route:
        """The same kind of process on ``expansion``, with ``count`` points already placed."""

    @property
    def kernel(self) -> Kernel:
        return self.expansion.kernel

    @property
    def is_derived(self) -> bool:
        return self.expansion.is_derived

    @property
    def has_smooth_normalizer(self) -> bool:
        return True

    def log_det(self, x: Array, mask: Array) -> Array:
        return self.expansion.log_det(with_safe_padding(self.kernel.quality, x, mask), mask)

    def log_normalizer(self, effort: EstimateOptions) -> Array:
        return self.summary.log_normalizer

    def log_normalizer_error(self, effort: EstimateOptions) -> Array:
        return jnp.abs(0 * detached(self.summary.log_normalizer))

    def expected_size(self, effort: EstimateOptions) -> Array:
        return self.summary.expected_size

    def intensity(self, x: Array, effort: EstimateOptions) -> Array:
        return with_progress(_intensity, self, x, _POINTS_AT_ONCE, "point")

    def condition(self, points: Array) -> Route:
        if len(points) > self.expansion.values.rank:
            raise SpectrumLimitError(
                f"points must be one set of at most {self.expansion.values.rank} points, the "
                f"spectrum's rank; got {len(points)}. Raise the rank."
            )
        expansion = eagerly(conditioned, self.expansion.deepened(), points)
        message = (
            "points have zero density under this spectrum: they coincide, lie outside the "
            "quality's support or too far out in its tails, or outnumber the numerical rank. "
            f"Drop those points, raise the rank{precision_hint()}."
        )
        expansion = expansion.with_logs(
            refuse_nan(expansion.values.logs, message, SpectrumLimitError)
        )
        return self.given(expansion, len(points))

    def tv_bound(self) -> Array:
        if self.summary.distance is None:
            raise ValueError(_UNCERTIFIED)
        return detached(self.summary.distance)

    def most_points(self) -> Array:
        return self.expansion.values.count()

    def points_out_of_reach(self) -> Array:
        """Those beyond the grid, where points are too sparse to repel: z ∫ L(x, x) there."""
        kernel, reach = self.kernel, self.expansion.functions.basis.reach()
        if reach is None:
            return jnp.zeros_like(self.summary.log_z)
        density = standardise(kernel.quality).density
        log_trace = kernel.log_amplitude + kernel.quality.log_mass()
        beyond = jax.vmap(density.mass_beyond)(reach).sum()
        return beyond * jnp.exp(self.summary.log_z + log_trace - density.log_mass())


def checked_summary(summary: Summary, rank: int, tolerance: float | None) -> Summary:
    """Refuse a process that is invalid or misses its ``tolerance``. With none, warn if coarse."""
    if tolerance is not None and summary.distance is None:
        raise SpectrumLimitError(f"tolerance={tolerance} cannot be checked. {_UNCERTIFIED}")
    known = concrete(summary)
    if known is None:
        judged = summary
        if tolerance is not None and summary.distance is not None:
            judged = summary.unless_invalid(summary.distance <= tolerance)
        complain = functools.partial(checked_summary, rank=rank, tolerance=tolerance)
        return with_runtime_check(
            judged, lambda: ~jnp.isfinite(judged.log_normalizer), complain, summary
        )
    if not np.isfinite(known.log_normalizer):
        raise SpectrumLimitError(
            f"The {rank} listed eigenvalues are too few for a process this large, or the "
            f"similarity is too narrow for the limit of {MAX_AXIS_RANK} functions on an axis. "
            f"Raise the rank. {TO_THE_WALK}"
        )
    if tolerance is not None and not known.distance <= tolerance:
        raise SpectrumLimitError(
            f"At rank {rank} this process may be up to {float(known.distance):.2g} away from the "
            f"true kernel's in total variation, which misses tolerance={tolerance}. Pass "
            f"cd.spectral(kernel, rank) with a higher rank{precision_hint()}, or the kernel itself "
            "with route='walk'."
        )
    if tolerance is None and known.distance is not None and known.distance > _COARSE:
        warn(
            f"At rank {rank} this process may be up to {float(known.distance):.1%} away from "
            f"the true kernel's in total variation. Raise the rank{precision_hint()}, or "
            "pass the kernel itself, which needs no rank.",
            TruncationWarning,
        )
    return summary


@compiled()
def _intensity(route: SpectrumRoute, x: Array) -> Array:
    return route.expansion.intensity(route.contour(), x) + 0 * route.summary.log_normalizer
