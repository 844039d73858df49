"""Finding out where a computation will run, so that code can take the form that suits it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def device_of(tree: Any) -> Any:
    """Return the device of the first concrete leaf that is committed to just one, or None."""
    for leaf in jax.tree.leaves(tree):
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if concrete and leaf.committed and len(leaf.sharding.device_set) == 1:
            return next(iter(leaf.sharding.device_set))
    return None


def platform() -> str:
    """The name that ``jax.default_backend`` gives, unless ``jax.default_device`` overrides it."""
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def on_cpu() -> bool:
    """Whether to write code for a CPU, and not for an accelerator. Either form runs anywhere."""
    return platform() == "cpu"


def on_gpu() -> bool:
    """Whether to write code for a GPU, whose host launches each operation and drives each loop.

    A TPU differs from that, since it runs a whole program by itself.
    """
    return platform() not in ("cpu", "tpu")


def has_float64() -> bool:
    """Whether the device supports float64. A TPU only emulates it, and has no complex128."""
    return platform() != "tpu"


def in_enough_digits(search: Callable[[], T], has_converged: Callable[[T], bool]) -> T:
    """Return ``search()``, run in float64 where that is cheap or needed.

    Float64 is cheap on a CPU. Most GPUs are slow at it, so there it is used only if a search in the
    caller's precision raises ``ValueError`` or has not converged.
    """
    if on_gpu() and not jax.enable_x64.value:
        # If rounding did not cause the error, the search in float64 raises it again.
        with contextlib.suppress(ValueError):
            if has_converged(found := search()):
                return found
    with jax.enable_x64(has_float64()):
        return search()


def on_device_of(tree: Any) -> Any:
    """A context in which the default device is the one that ``tree`` is committed to, if any."""
    return jax.default_device(device_of(tree) or jax.default_device.value)


def where_committed(function: F) -> F:
    """Make a public function run ``on_device_of`` its arguments, as JAX's own operations do.

    Its set-up then runs there too, and all its code takes the form that suits that device.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with on_device_of((args, kwargs)):
            return function(*args, **kwargs)

    return cast(F, wrapped)


def reshaped(array: Array, shape: tuple[int, ...]) -> Array:
    """Return ``array.reshape(shape)``, through NumPy for an array on a CPU, to compile nothing."""
    if array.shape == shape or isinstance(array, jax.core.Tracer | np.ndarray):
        return array.reshape(shape)
    devices: Any = array.sharding.device_set
    if [device.platform for device in devices] != ["cpu"]:
        return array.reshape(shape)
    return jax.device_put(np.asarray(array).reshape(shape), device_of(array))
