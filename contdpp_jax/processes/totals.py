"""A process's normaliser, expected size and intensity.

A spectrum has its own. Any other route gets them from the normaliser that ``methods_for`` picks.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.normalizers.base import Normalizer, Total
from contdpp_jax.normalizers.choice import NormalizerOptions, methods_for, refined, trusted
from contdpp_jax.numerics.symmetric import Contour
from contdpp_jax.plumbing.branches import attempted, or_else
from contdpp_jax.plumbing.transforms import compiled, detached, eagerly
from contdpp_jax.routes.base import Route
from contdpp_jax.routes.deferred import spectra
from contdpp_jax.routes.deferred.choosing import Deferred
from contdpp_jax.routes.spectrum.base import SpectrumRoute
from contdpp_jax.routes.walk.base import WalkRoute


def total(name: str, route: Route, options: NormalizerOptions) -> Array:
    """Return the ``"log_normalizer"``, its ``"error"`` or the ``"expected_size"``."""

    def compute(walk: WalkRoute) -> Array:
        if walk.k == 0 or (walk.k and name == "expected_size"):
            return walk.if_valid(walk.k)
        normalizer, found = _normalizer(walk, options)
        if name == "expected_size":
            return trusted(eagerly(_mean_size, normalizer), found)
        return trusted(found.error if name == "error" else found.value, found)

    return _from_route(route, _READERS[name], compute, route.is_derived)


def intensity(route: Route, x: Array, options: NormalizerOptions) -> Array:
    """Return the ``(n,)`` densities of points at the rows of the ``(n, d)`` ``x``."""

    def compute(walk: WalkRoute, x: Array) -> Array:
        normalizer, found = _normalizer(walk, options, use="intensity")
        block_size = 2**10  # The points between two reports of an eager call's progress.
        at = functools.partial(eagerly, _intensity, k=walk.k)
        return trusted(with_progress(at, normalizer, x, block_size, "point"), found)

    has_list = isinstance(route, Deferred) and not spectra.is_exact(route.walk)
    return _from_route(route, SpectrumRoute.intensity, compute, has_list, x)


def likeliest_size(route: Route, options: NormalizerOptions) -> Array:
    """Return the size that a DPP has most often, as a float.

    A size n has a chance in proportion to e_n. The likeliest is one of the two whole numbers around
    the mean (Darroch, 1964).
    """
    if isinstance(route, SpectrumRoute):
        values, mean = route.expansion.values, route.summary.expected_size
        return eagerly(_likeliest_listed, values, mean, most=route.size + 1)
    walk: Any = route.walk if isinstance(route, Deferred) else route
    normalizer, total = _normalizer(walk, options)
    return trusted(eagerly(_likeliest, normalizer, most=route.size + 1), total)


def _around(mean: Array, log_e: Callable[[Array], Array], most: int) -> Array:
    """Return whichever size around ``mean`` has the larger e_n. ``log_e`` takes positive sizes."""
    lower = jnp.floor(mean)
    sizes = jnp.clip(jnp.stack([lower, lower + 1]), 1, most).astype(jnp.int32)
    below, above = log_e(sizes)
    return jnp.where(above > jnp.where(lower > 0, below, 0), lower + 1, lower)


@compiled("most")
def _likeliest(normalizer: Normalizer, most: int) -> Array:
    return _around(_mean_size(normalizer), lambda n: normalizer.fixed(n, most).value, most)


@compiled("most")
def _likeliest_listed(values: Any, mean: Array, most: int) -> Array:
    def log_e(size: Array) -> Array:
        return Contour.around(values.logs, size, most, values.log_unlisted()[None]).log_value

    return _around(mean, jax.vmap(log_e), most)


def log_amplitude_for(walk: WalkRoute, size: Array, options: NormalizerOptions) -> Array:
    """Return the log amplitude at which a DPP has ``size`` points on average."""
    found = _normalizer(walk, options, lambda normalizer: eagerly(_log_z_for, normalizer, size))[1]
    return trusted(eagerly(jnp.add, walk.kernel.log_amplitude, found.value), found)


def _normalizer(
    walk: WalkRoute, options: NormalizerOptions, judge: Any = None, use: str = "total"
) -> tuple[Normalizer, Total]:
    size = walk.k or -(-walk.size // 2)  # A DPP's mean size is about half of ``max_points``.
    methods = methods_for(walk.kernel, size, bool(walk.k), options, walk.is_derived, use)
    judge = judge or functools.partial(eagerly, _total, k=walk.k)
    return refined(judge, methods, walk.kernel, walk.given, options, walk.k or 0)


def _from_route(
    route: Any, read: Callable[..., Array], compute: Callable[..., Array], has_list: bool, *x: Array
) -> Array:
    """Return ``read`` of a spectrum's route, or ``compute`` of a walk.

    A traced product over axes that ``has_list`` first tries the short spectrum of its draws. Only
    that keeps enough digits, in float32, for a very wide similarity.
    """
    if isinstance(route, SpectrumRoute):
        return read(route, *x)
    if not isinstance(route, Deferred):
        return compute(route, *x)
    if not has_list:
        return compute(route.walk, *x)
    return or_else(*attempted(_from_list, route.walk, *x, read=read), compute, route.walk, *x)


_READERS: dict[str, Callable[[SpectrumRoute], Array]] = {
    "log_normalizer": lambda route: route.summary.log_normalizer,
    "error": lambda route: jnp.abs(0 * detached(route.summary.log_normalizer)),
    "expected_size": lambda route: route.summary.expected_size,
}


@compiled("read")
def _from_list(walk: WalkRoute, *x: Array, read: Callable[..., Array]) -> tuple[Array, Array]:
    route, is_accurate = spectra.listed(walk)
    return read(route, *x), is_accurate


@compiled("k")
def _total(normalizer: Normalizer, k: int | None) -> Total:
    return normalizer.total(k)


@compiled()
def _mean_size(normalizer: Normalizer) -> Array:
    return normalizer.mean_size(jnp.zeros(()))


@compiled("k")
def _intensity(normalizer: Normalizer, x: Array, k: int | None) -> Array:
    return normalizer.intensity(x, k)


@compiled()
def _log_z_for(normalizer: Normalizer, size: Array) -> Total:
    return normalizer.log_z_for(size)
