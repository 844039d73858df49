"""Where a computation will run."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

T = TypeVar("T")


def device_of(tree: Any) -> Any:
    """The one device to which a concrete leaf is committed, or None."""
    for leaf in jax.tree.leaves(tree):
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if concrete and leaf.committed and len(leaf.sharding.device_set) == 1:
            return next(iter(leaf.sharding.device_set))
    return None


def platform() -> str:
    """As ``jax.default_backend``, but obeying ``jax.default_device``."""
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def on_cpu() -> bool:
    """Whether to write code for a CPU, or for an accelerator. Either runs anywhere."""
    return platform() == "cpu"


def on_gpu() -> bool:
    """Whether the host launches each operation and runs each loop. A TPU runs a whole program."""
    return platform() not in ("cpu", "tpu")


def has_float64() -> bool:
    """A TPU has no complex128, and only emulates float64."""
    return platform() != "tpu"


def in_enough_digits(search: Callable[[], T], has_converged: Callable[[T], bool]) -> T:
    """``search()``, in float64 where that is cheap or needed.

    It is cheap on a CPU. Most GPUs are slow at it, so there it is used only if a search in the
    caller's precision raises ``ValueError`` or has not converged.
    """
    if on_gpu() and not jax.enable_x64.value:
        with contextlib.suppress(ValueError):  # If rounding was not the cause, it comes again.
            if has_converged(found := search()):
                return found
    with jax.enable_x64(has_float64()):
        return search()


def on_device_of(tree: Any) -> Any:
    """A context in which the default device is the one that ``tree`` is committed to, if any."""
    return jax.default_device(device_of(tree) or jax.default_device.value)


def reshaped(array: Array, shape: tuple[int, ...]) -> Array:
    """``array.reshape(shape)``, which on the host compiles nothing."""
    if array.shape == shape or isinstance(array, jax.core.Tracer):
        return array.reshape(shape)
    devices: Any = array.sharding.device_set
    if [device.platform for device in devices] != ["cpu"]:
        return array.reshape(shape)
    return jax.device_put(np.asarray(array).reshape(shape), device_of(array))
