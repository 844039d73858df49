"""Maps between a kernel's leaves and unconstrained space."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from contdpp_jax.kernels.kernel import Kernel, checked_kernel
from contdpp_jax.kernels.leaves import Leaf, leaves_of, named_leaves
from contdpp_jax.kernels.qualities.image import Image
from contdpp_jax.kernels.quality import Uniform
from contdpp_jax.kernels.separable import is_separable, standardise
from contdpp_jax.kernels.support import unweighted
from contdpp_jax.numerics.checks import as_float, as_numpy, float_type
from contdpp_jax.numerics.module import Module, static


def leaf_names(kernel: Kernel, names: str | Iterable[str] | None, argument: str) -> tuple[str, ...]:
    """``names``, checked. By default those that are trained."""
    leaves = leaves_of(kernel)
    known = tuple(leaves)
    if names is None:
        return tuple(n for n, leaf in leaves.items() if leaf.is_trained and _kind(leaf) != "edge")
    names = (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))
    for name in names:
        if name not in known:
            raise ValueError(
                f"{argument} names an unknown leaf, {name!r}. This kernel has {known}."
            )
    return names


def _kind(leaf: Leaf) -> Any:
    """How a leaf is constrained: by a word, or by a NumPyro transform from free space."""
    if leaf.key in getattr(leaf.parent, "arg_constraints", ()):
        try:  # NumPyro is loaded, since this is one of its distributions.
            to_values = sys.modules["numpyro.distributions"].biject_to
            return to_values(leaf.parent.arg_constraints[leaf.key])
        except NotImplementedError:  # It depends on another parameter, as a Uniform's ends do.
            return "edge"
    own = leaf.parent is leaf.owner
    if leaf.key in ("scale", "offset") if own else _is_tinygp_parameter(leaf):
        return "positive"
    if leaf.key in getattr(leaf.parent, "positive", ()):
        return "positive"
    named = own and (leaf.key == "cov" or isinstance(leaf.owner, Uniform | Image))
    return leaf.key if named else "real"


def _is_tinygp_parameter(leaf: Leaf) -> bool:
    """Its kernels' scales, amplitudes and shapes are all positive, and do not say so."""
    return type(leaf.parent).__module__.startswith("tinygp.kernels")


def _like(value: Any, leaf: Leaf, name: str) -> Any:
    """``value`` as floats. A place that the kernel holds in float64 stays so while it can."""
    is_far_place = isinstance(leaf.value, np.ndarray) and leaf.key in ("loc", "low", "high")
    return (as_numpy if is_far_place and not isinstance(value, Array) else as_float)(value, name)


def _low(high: str) -> str:
    """The name of the corner opposite to the one named ``high``."""
    return high.removesuffix("high") + "low"


def unconstrain(kernel: Kernel, trainable: str | Iterable[str] | None = None) -> dict[str, Array]:
    """The named leaves as free real arrays, for an optimiser. ``constrain`` undoes it.

    Scales and offsets become logarithms, as do the fields that a subclass lists in its
    ``positive`` attribute. A covariance becomes its Cholesky factor's lower triangle, with
    log diagonal and rows relative to it. A box's ``high`` becomes log(high - low). By default
    every leaf is taken except a window's, an image's, a bound, a Matérn's ``nu`` and a network's
    state, such as batch statistics. A NumPyro distribution's parameters follow its own constraints.

    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(1.0))
    >>> cd.unconstrain(kernel, "similarity.scale")
    {'similarity.scale': Array(0., dtype=float32)}
    """
    kernel = checked_kernel(kernel)
    leaves, described, free = named_leaves(kernel), leaves_of(kernel), {}
    for name in leaf_names(kernel, trainable, "trainable"):
        value, kind = _like(leaves[name], described[name], name), _kind(described[name])
        if kind == "positive":
            value = jnp.log(value)
        elif kind == "high":
            value = (jnp if isinstance(value, Array) else np).log(value - leaves[_low(name)])
        elif callable(kind):
            value = kind.inv(value)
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
    leaves, described = named_leaves(kernel), leaves_of(kernel)
    for name in sorted(leaf_names(kernel, free, "free"), key=lambda n: n.endswith(".high")):
        value, kind = _like(free[name], described[name], name), _kind(described[name])
        if kind == "positive":
            value = jnp.exp(value)
        elif kind == "high":
            value = leaves[_low(name)] + (jnp if isinstance(value, Array) else np).exp(value)
        elif callable(kind):
            value = kind(value)
        elif kind == "cov":
            packed = jnp.zeros_like(leaves[name]).at[jnp.tril_indices(len(leaves[name]))].set(value)
            factor = (jnp.tril(packed, -1) + jnp.eye(len(packed))) * jnp.exp(jnp.diag(packed))[
                :, None
            ]
            value = jnp.matmul(factor, factor.T, precision="highest")
        leaves[name] = value
    return jax.tree.unflatten(jax.tree.structure(kernel), leaves.values())


class Coordinates(Module):
    """One flat vector x for the leaves ``names``. x = 0 is ``start``; 1 is a moderate step."""

    start: Kernel
    names: tuple[str, ...] = static()

    def origin(self) -> np.ndarray:
        return np.zeros(sum(free.size for free in unconstrain(self.start, self.names).values()))

    def kernel(self, x: Any) -> Kernel:
        """At ``x``. A location moves in units of the quality's own size."""
        origin, base = unconstrain(self.start, self.names), unweighted(self.start.quality)
        steps = ravel_pytree(origin)[1](jnp.asarray(x, float_type()))
        for name, leaf in leaves_of(self.start).items():
            if (
                name in steps
                and leaf.parent is base
                and leaf.key in ("loc", "low")
                and is_separable(base)
            ):
                steps[name] *= standardise(base).frame.lengths().reshape(steps[name].shape)
        return constrain(self.start, jax.tree.map(jnp.add, origin, steps))

    def errors(self, x: np.ndarray, covariance: np.ndarray | None) -> dict[str, np.ndarray]:
        """Standard errors in each leaf's own units, from those of ``x``; NaN if there are none."""

        def natural(x: Any) -> dict[str, Array]:
            leaves = named_leaves(self.kernel(x))
            return {name: leaves[name] for name in self.names}

        if covariance is None:
            return jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), natural(x))
        slopes = jax.tree.map(np.asarray, jax.jacfwd(natural)(jnp.asarray(x, float_type())))
        return jax.tree.map(lambda s: np.sqrt(((s @ covariance) * s).sum(-1)), slopes)
