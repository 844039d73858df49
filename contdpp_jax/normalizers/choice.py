"""The one place that picks a normaliser's method and its resolution.

The method follows from types and shapes, so a traced program holds one, and no fallback. Only an
eager call looks at values: it tries finer resolutions until the estimated error is small.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.status import Status, unless_failed
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import is_trusted
from contdpp_jax.kernels.separable import is_gaussian
from contdpp_jax.kernels.support import data_rows
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.normalizers import axes
from contdpp_jax.normalizers.base import Normalizer, Total
from contdpp_jax.normalizers.estimated import estimated
from contdpp_jax.normalizers.landmarks import on_landmarks
from contdpp_jax.normalizers.matrix import on_rows, without_rows
from contdpp_jax.plumbing.checks import as_count, as_key, concrete, round_up, warn, warn_from
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.routes.walk.target import given_kernel, target_of

MOST_RESOLUTION = 2048
"""The finest resolution of any method."""


class NormalizerOptions(NamedTuple):
    """A user's checked ``key``, ``num_samples`` and ``resolution``. None means the default."""

    key: Array | None = None
    num_samples: int | None = None
    resolution: int | None = None

    @staticmethod
    def of(key: Any, num_samples: Any, resolution: int | None = None) -> "NormalizerOptions":
        """Check the first two. ``resolution`` has been through ``as_resolution``."""
        count = None if num_samples is None else as_count(num_samples, "num_samples", 1)
        return NormalizerOptions(None if key is None else as_key(key), count, resolution)


class Method(NamedTuple):
    """One way to a normaliser. It is hashable, so it may be a static argument.

    Attributes:
        build: Makes a computed normaliser from a kernel's snapshot and ``size``. It is None for an
            estimate.
        size: The resolution; or for an estimate, the size to which sets are grown.
        aim: The error below which an eager call tries no finer method.
    """

    build: Callable[..., Normalizer] | None
    size: int
    aim: float = math.inf


def methods_for(
    kernel: Kernel,
    size: int,
    is_fixed: bool,
    options: NormalizerOptions,
    is_conditioned: bool = False,
    use: str = "total",
) -> list[Method]:
    """Return the default method for a kernel, and then ever finer ones of the same kind.

    Args:
        kernel: The kernel, before any conditioning.
        size: The k of a k-DPP, or about the mean size of a DPP.
        is_fixed: Whether the process is a k-DPP.
        options: What the user asked for.
        is_conditioned: Whether some points are given.
        use: What is wanted: a ``"total"``, an ``"intensity"``, or a ``"marginal"`` likelihood.
    """
    resolution, rows = options.resolution, data_rows(kernel.quality)

    def doubling(build: Callable[..., Normalizer], first: int, aim: float) -> list[Method]:
        """From a resolution of 512 on, a step takes seconds, so a larger error will do."""
        counts = [resolution] if resolution else _doubled(first, MOST_RESOLUTION)
        return [Method(build, n, aim if n < 512 else 0.05 * max(n / 512, 1)) for n in counts]

    if axes.has_axes(kernel) and not is_conditioned and (use != "intensity" or is_gaussian(kernel)):
        if use == "marginal":
            return doubling(axes.resolve, axes.least_resolution(kernel), 1e-3)
        finer = doubling(axes.by_axes, axes.usual_resolution(kernel, size), 1e-3)
        if resolution or not is_gaussian(kernel):
            return finer
        # A DPP's list is long enough for sets far larger than the user expects, at little cost.
        size = size if is_fixed else max(2 * size, 168 * (use == "total"))
        return [Method(axes.for_gaussian_sets, size, 1e-3), *finer[1:]]
    if options.num_samples is None and rows is None and kernel.dim <= 3:
        # A DPP's ``size`` errs on the high side.
        count = round_up(8 * size, 128) if is_fixed else round_up(max(5 * size, 96))
        return doubling(on_landmarks, min(count, 1024), 0.03)
    most_rows = max(resolution or 0, 512)  # With more rows, an estimate costs less.
    if options.num_samples is None and rows is not None and len(rows) <= most_rows:
        return [Method(on_rows, 0)]
    spare_points = 8  # A DPP's sets are grown to this many more than twice their mean size.
    sizes = [size] if is_fixed else _doubled(max(2 * size, 16) + spare_points, MAX_POINTS)
    return [Method(None, n) for n in sizes]


def _doubled(first: int, last: int) -> list[int]:
    return [first] if first >= last else [first, *_doubled(min(2 * first, last), last)]


def is_estimated(kernel: Kernel, options: NormalizerOptions, is_conditioned: bool = False) -> bool:
    """Whether the kernel's normaliser is a Monte Carlo estimate."""
    return methods_for(kernel, 1, True, options, is_conditioned)[0].build is None


def as_resolution(value: Any, kernel: Kernel | None) -> int | None:
    """Check a user's ``resolution``, which must have an effect. A spectrum has no ``kernel``."""
    if value is None:
        return None
    resolution = as_count(value, "resolution", 8, MOST_RESOLUTION)
    if kernel is None or is_estimated(kernel, NormalizerOptions(resolution=resolution)):
        raise ValueError(
            "resolution has no effect here, so leave it out. A Spectrum has its own rank. In over "
            "three dimensions, and on more rows than the resolution, the normaliser is an "
            "estimate, which num_samples= improves."
        )
    return resolution


def refined(
    judge: Callable[[Any], Total],
    methods: Sequence[Method],
    kernel: Kernel,
    given: Array | None,
    options: NormalizerOptions,
    k: int = 0,
) -> tuple[Any, Total]:
    """Return the first normaliser that is accurate enough, with the ``Total`` that shows it.

    Args:
        judge: Gives the ``Total`` that the caller wants from a normaliser.
        methods: The result of ``methods_for``. Under a trace, only the first is tried.
        kernel: The kernel's snapshot, before any conditioning.
        given: The ``(n, d)`` points on which it is conditioned, or None.
        options: What the user asked for.
        k: The fewest points that the kernel must be able to hold.
    """
    target = functools.cache(lambda: target_of(kernel, given, k))
    is_conditioned = given is not None and len(given) > 0
    conditioned = eagerly(_conditioned, kernel, given) if is_conditioned else kernel
    if is_conditioned and methods[0].build is on_rows:
        conditioned = eagerly(without_rows, conditioned, given)
    for method in methods:
        if method.build is None:
            normalizer: Normalizer = estimated(conditioned, target(), method.size, *options[:2])
        else:
            normalizer = eagerly(method.build, conditioned, count=method.size)
        total = judge(normalizer)
        known = concrete(total[1:])
        if known is None or not _is_refinable(method, *known):
            break
    # The probes of a walk find the faults that a built-in kernel on a region cannot have.
    is_safe = axes.has_axes(kernel) or is_trusted(kernel.similarity)
    if is_conditioned or not is_safe or data_rows(kernel.quality) is not None:
        total = total._replace(status=eagerly(jnp.maximum, total.status, target().faults))
    return normalizer, total


_conditioned = compiled()(given_kernel)


def _is_refinable(method: Method, error: Any, rounding: Any, status: Any) -> bool:
    if status > Status.COARSE.code:
        return False
    return status == Status.TRUNCATED.code or not error - rounding <= max(method.aim, rounding / 4)


def trusted(value: Array, total: Total) -> Array:
    """Return ``value``, unless ``total`` has failed. A very noisy estimate gives a warning."""
    value = unless_failed(value, total.status)
    warn_from(_warn_if_noisy, total.error)
    return value


def _warn_if_noisy(error: Any) -> None:
    if 0.5 < error < 1e30:
        warn(
            f"The log normaliser has a standard error of {float(error):.2g}. Raise num_samples, or "
            "if it is computed, the resolution."
        )
