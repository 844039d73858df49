"""Where a computation will run."""

from typing import Any

import jax


def home_of(tree: Any) -> Any:
    """The one device to which a concrete leaf is committed, or None."""
    for leaf in jax.tree.leaves(tree):
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if concrete and leaf.committed and len(leaf.sharding.device_set) == 1:
            return next(iter(leaf.sharding.device_set))
    return None


def platform() -> str:
    """As ``jax.default_backend``, but obeying ``jax.default_device``."""
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


def has_float64() -> bool:
    """A TPU has no complex128, and only emulates float64."""
    return platform() != "tpu"


def near(tree: Any) -> Any:
    """A context in which the default device is the one that ``tree`` is committed to, if any."""
    return jax.default_device(home_of(tree) or jax.config.values["jax_default_device"])
