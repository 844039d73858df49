"""Maps between a kernel's leaves and unconstrained space."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.quality import Uniform
from contdpp_jax.numerics.checks import as_float


def named_leaves(kernel: Kernel) -> dict[str, Any]:
    """The leaves in order, under names such as ``"similarity.scale"``."""
    pairs = jax.tree.leaves_with_path(kernel)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def leaf_names(kernel: Kernel, names: str | Iterable[str] | None, argument: str) -> tuple[str, ...]:
    """``names``, checked. By default every leaf but a Uniform window's."""
    known = tuple(named_leaves(kernel))
    if names is None:
        fixed = isinstance(kernel.quality, Uniform)
        return tuple(name for name in known if not (fixed and name.startswith("quality.")))
    names = (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))
    for name in names:
        if name not in known:
            raise ValueError(
                f"{argument} names an unknown leaf, {name!r}. This kernel has {known}."
            )
    return names


def _kind(kernel: Kernel, name: str) -> str:
    owner, _, field = name.partition(".")
    part = getattr(kernel, owner)
    if field in ("scale", "offset", *getattr(part, "positive", ())):
        return "positive"
    return field if field == "cov" or isinstance(part, Uniform) else "real"


def unconstrain(kernel: Kernel, trainable: str | Iterable[str] | None = None) -> dict[str, Array]:
    """The named leaves as free real arrays, for an optimiser. ``constrain`` undoes it.

    Scales and offsets become logarithms, as do the fields that a subclass lists in its
    ``positive`` attribute. A covariance becomes its Cholesky factor's lower triangle, with
    log diagonal and rows relative to it. A box's ``high`` becomes log(high - low). By default
    every leaf is taken except a Uniform window's.

    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(1.0))
    >>> cd.unconstrain(kernel, "similarity.scale")
    {'similarity.scale': Array(0., dtype=float32)}
    """
    kernel = as_kernel(kernel)
    leaves, free = named_leaves(kernel), {}
    for name in leaf_names(kernel, trainable, "trainable"):
        value, kind = as_float(leaves[name], name), _kind(kernel, name)
        if kind == "positive":
            value = jnp.log(value)
        elif kind == "high":
            value = jnp.log(value - leaves["quality.low"])
        elif kind == "cov":
            factor = jnp.linalg.cholesky(value)
            diagonal = jnp.diag(factor)
            packed = jnp.tril(factor / diagonal[:, None], -1) + jnp.diag(jnp.log(diagonal))
            value = packed[jnp.tril_indices(len(factor))]
        free[name] = value
    return free


def constrain(kernel: Kernel, free: Mapping[str, Array]) -> Kernel:
    """``kernel`` with the leaves named in ``free`` replaced. Any real values give a valid one.

    The exception is a box's ``low`` without its ``high``, which must stay below it.

    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(5.0))
    >>> cd.constrain(kernel, {"similarity.scale": jnp.array(0.0)}).similarity
    Gaussian(scale=1.)
    """
    leaves = named_leaves(kernel)
    for name in sorted(leaf_names(kernel, free, "free"), key=lambda n: n == "quality.high"):
        value, kind = as_float(free[name], name), _kind(kernel, name)
        if kind == "positive":
            value = jnp.exp(value)
        elif kind == "high":
            value = leaves["quality.low"] + jnp.exp(value)
        elif kind == "cov":
            packed = jnp.zeros_like(leaves[name]).at[jnp.tril_indices(kernel.dim)].set(value)
            factor = (jnp.tril(packed, -1) + jnp.eye(kernel.dim)) * jnp.exp(jnp.diag(packed))[
                :, None
            ]
            value = jnp.matmul(factor, factor.T, precision="highest")
        leaves[name] = value
    return jax.tree.unflatten(jax.tree.structure(kernel), leaves.values())
