"""The part of the spectrum's route that is the same for sets of fixed and of random size."""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import with_safe_padding
from contdpp_jax.kernels.separable import TO_THE_WALK, standardise
from contdpp_jax.limits import MAX_AXIS_RANK
from contdpp_jax.numerics.symmetric import Contour
from contdpp_jax.plumbing.checks import concrete, precision_hint, refuse_nan, warn, warn_from
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.runtime_checks import with_runtime_check
from contdpp_jax.plumbing.transforms import compiled, detached, eagerly
from contdpp_jax.routes.base import Route, TruncationWarning
from contdpp_jax.spectra.conditioned import conditioned
from contdpp_jax.spectra.eigenvalues.base import Choice
from contdpp_jax.spectra.errors import SpectrumLimitError
from contdpp_jax.spectra.expansion import Expansion

_COARSE = 0.01  # With no tolerance stated, a bound on the total variation may be this large.

_UNCERTIFIED = (
    "This process has no certificate, which needs L~ ≤ L: rff lacks that, and it is lost on "
    "conditioning twice, or conditioning after from_marginal. Estimate the distance with "
    "cd.diagnostics.total_variation."
)


class Summary(NamedTuple):
    """The scalars that a process works out once, when it is built. All are NaN if it is invalid.

    Attributes:
        log_normalizer: Log e_k, or log det(I + L~).
        expected_size: The mean number of points.
        log_z: The log of the z for which eigenfunction n is chosen with a chance of about
            zλ_n / (1 + zλ_n). For a DPP, z is 1 and that chance is exact.
        distance: The certificate, from ``Eigenvalues.distance``, or None if there is none.
    """

    log_normalizer: Array
    expected_size: Array
    log_z: Array
    distance: Array | None

    def unless_invalid(self, valid: Array) -> "Summary":
        """Return this summary if ``valid``, and otherwise one that is all NaN."""
        return jax.tree.map(lambda value: value * jnp.where(valid, 1.0, jnp.nan), self)


class SpectrumRoute(Route):
    """The process of an expansion. Its subclasses say how phase 1 chooses the eigenfunctions.

    Attributes:
        expansion: The eigenvalues and eigenfunctions of L~, after any conditioning.
        summary: The normaliser, the expected size and the certificate.
        tolerance: The total variation that the certificate must meet. It is None for a user's own
            ``Spectrum`` with no stated tolerance.
    """

    expansion: Expansion
    summary: Summary
    tolerance: float | None = static()
    name = "spectrum"

    @abc.abstractmethod
    def choose(self, seed: Array) -> Choice:
        """Run phase 1 of one draw, and return the labels of the eigenfunctions that it chose."""

    @abc.abstractmethod
    def contour(self) -> Contour:
        """The contour whose averages give each eigenfunction's chance of being chosen."""

    @abc.abstractmethod
    def given(self, expansion: Expansion, count: int) -> Route:
        """Return the same kind of route on an ``expansion`` conditioned on ``count`` points."""

    @property
    def kernel(self) -> Kernel:
        return self.expansion.kernel

    @property
    def is_derived(self) -> bool:
        return self.expansion.is_derived

    def log_det(self, x: Array, mask: Array) -> Array:
        return self.expansion.log_det(with_safe_padding(self.kernel.quality, x, mask), mask)

    def intensity(self, x: Array) -> Array:
        """Return the ``(n,)`` densities of points at the rows of the ``(n, d)`` ``x``."""
        block_size = 2**14  # The points between two reports of an eager call's progress.
        return with_progress(_intensity, self, x, block_size, "point")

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
        logs = refuse_nan(expansion.values.logs, message, SpectrumLimitError)
        return self.given(expansion.with_logs(logs), len(points))

    def tv_bound(self) -> Array:
        if self.summary.distance is None:
            raise ValueError(_UNCERTIFIED)
        return detached(self.summary.distance)

    def most_points(self) -> Array:
        return self.expansion.values.count()

    def points_out_of_reach(self) -> Array:
        """Return the mean number of points that belong beyond the eigenfunctions' grid.

        Points there are too sparse to repel, so their number is z ∫ L(x, x) over that region.
        """
        kernel = self.kernel
        reach = self.expansion.functions.basis.reach()
        if reach is None:
            return jnp.zeros_like(self.summary.log_z)
        density = standardise(kernel.quality).density
        log_trace = kernel.log_amplitude + kernel.quality.log_mass()
        beyond = jax.vmap(density.mass_beyond)(reach).sum()
        return beyond * jnp.exp(self.summary.log_z + log_trace - density.log_mass())


def checked_summary(summary: Summary, expansion: Expansion, tolerance: float | None) -> Summary:
    """Return ``summary``, but refuse a process that is invalid or that misses its ``tolerance``.

    With no tolerance, a large certificate gives a warning. A trace cannot warn, so there it is a
    miss too, unless the user asked for an approximation. A traced miss makes the summary NaN.
    """
    rank = expansion.values.rank
    if tolerance is not None and summary.distance is None:
        raise SpectrumLimitError(f"tolerance={tolerance} cannot be checked. {_UNCERTIFIED}")
    if (known := concrete(summary)) is not None:
        _check(rank, tolerance, known)
        return summary
    judged = summary
    if tolerance is None and expansion.is_approximation:
        warn_from(functools.partial(_warn_if_coarse, rank), summary.distance)
    elif summary.distance is not None:
        tolerance = tolerance or _COARSE
        judged = summary.unless_invalid(summary.distance <= tolerance)
    complain = functools.partial(_check, rank, tolerance)
    return with_runtime_check(
        judged, lambda: ~jnp.isfinite(judged.log_normalizer), complain, summary
    )


def _check(rank: int, tolerance: float | None, known: Any) -> None:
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
    if tolerance is None:
        _warn_if_coarse(rank, known.distance)


def _warn_if_coarse(rank: int, distance: Any) -> None:
    if distance is not None and distance > _COARSE:
        warn(
            f"At rank {rank} this process may be up to {float(distance):.1%} away from "
            f"the true kernel's in total variation. Raise the rank{precision_hint()}, or "
            "pass the kernel itself, which needs no rank.",
            TruncationWarning,
        )


@compiled()
def _intensity(route: SpectrumRoute, x: Array) -> Array:
    """Return the intensity at ``(n, d)`` points. An invalid process adds NaN to it."""
    return route.expansion.intensity(route.contour(), x) + 0 * route.summary.log_normalizer
