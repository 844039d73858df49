"""A cache of work on large arrays, so that it is done once however many calls need it."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from contdpp_jax.plumbing.checks import is_traced
from contdpp_jax.plumbing.meshes import as_constants
from contdpp_jax.plumbing.transforms import call_unoptimised, eagerly

T = TypeVar("T")

# The cached results, keyed by the function, the identities of its arrays and its static arguments.
_RESULTS: dict[tuple, Any] = {}
# Weak references to each key's arrays. Each calls ``_forget`` when its array is freed.
_WATCHERS: dict[tuple, list[weakref.ref]] = {}


def cached_by_identity(function: Callable[..., T], *arrays: Any, **static: Any) -> T:
    """Return ``function(*arrays, **static)``, and cache it for as long as those very arrays live.

    JAX's arrays are immutable, so their identity stands for their values. Nothing is cached for
    traced or NumPy arrays. ``function`` must be ``compiled``, and its result must not hold any of
    the arrays, which would then never be freed.
    """
    if is_traced(arrays) or not all(isinstance(array, jax.Array) for array in arrays):
        return eagerly(function, *arrays, **static)
    key = function, *map(id, arrays), *static.items()
    if key not in _RESULTS:
        # Up to this many numbers, optimising the program takes longer than running it.
        small = 2**18
        is_small = max(array.size for array in arrays) <= small
        _RESULTS[key] = call_unoptimised(function, is_small, *arrays, **static)
        _WATCHERS[key] = [weakref.ref(array, lambda _: _forget(key)) for array in arrays]
    return as_constants(_RESULTS[key])


def _forget(key: tuple) -> None:
    _RESULTS.pop(key, None)
    _WATCHERS.pop(key, None)
