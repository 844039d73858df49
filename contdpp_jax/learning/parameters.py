"""Maps between a kernel's leaves and unconstrained space, where an optimiser can move freely.

A leaf is named by its path, such as ``"similarity.scale"``. ``unconstrain`` and ``constrain`` map
leaves to and from *free* arrays, which may hold any real values. ``Coordinates`` joins those into
one flat vector for ``fit``.
"""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from contdpp_jax.kernels.kernel import Kernel, checked_kernel
from contdpp_jax.kernels.leaves import Leaf, leaves_of, named_leaves, rederived
from contdpp_jax.kernels.qualities.image import Image
from contdpp_jax.kernels.quality import Uniform
from contdpp_jax.kernels.separable import is_separable, standardise
from contdpp_jax.kernels.support import unweighted
from contdpp_jax.plumbing.checks import as_float, as_numpy, float_type
from contdpp_jax.plumbing.module import Module, static


def leaf_names(kernel: Kernel, names: str | Iterable[str] | None, argument: str) -> tuple[str, ...]:
    """Check a user's names of leaves. None stands for those that are trained by default.

    ``argument`` is the name of the user's argument, for the error message.
    """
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
    """Say how a leaf is constrained.

    Returns:
        A NumPyro transform from free space, or a word. The words that get special treatment are
            ``"positive"``, ``"cov"``, ``"high"`` for a box's upper corner, and ``"edge"`` for a
            leaf whose constraint depends on another. Any other, such as ``"real"``, leaves the
            value as it is.
    """
    if leaf.key in getattr(leaf.parent, "arg_constraints", ()):
        try:  # NumPyro is loaded, since this is one of its distributions.
            to_values = sys.modules["numpyro.distributions"].biject_to
            return to_values(leaf.parent.arg_constraints[leaf.key])
        except NotImplementedError:  # It depends on another parameter, as a Uniform's ends do.
            return "edge"
    is_direct = leaf.parent is leaf.owner
    if leaf.key in ("scale", "offset") if is_direct else _is_tinygp_parameter(leaf):
        return "positive"
    if leaf.key in getattr(leaf.parent, "positive", ()):
        return "positive"
    named = is_direct and (leaf.key == "cov" or isinstance(leaf.owner, Uniform | Image))
    return leaf.key if named else "real"


def _is_tinygp_parameter(leaf: Leaf) -> bool:
    """Whether a leaf belongs to a tinygp kernel.

    Their scales, amplitudes and shapes are all positive, but tinygp does not declare that.
    """
    return type(leaf.parent).__module__.startswith("tinygp.kernels")


def _like(value: Any, leaf: Leaf, name: str) -> Any:
    """Convert ``value`` to floats.

    A location far from the origin, which the kernel holds in float64 NumPy, stays in float64 unless
    ``value`` is a JAX array.
    """
    is_far_location = isinstance(leaf.value, np.ndarray) and leaf.key in ("loc", "low", "high")
    convert = as_numpy if is_far_location and not isinstance(value, Array) else as_float
    return convert(value, name)


def _low(high: str) -> str:
    """The name of the corner opposite to the one named ``high``."""
    return high.removesuffix("high") + "low"


def unconstrain(kernel: Kernel, trainable: str | Iterable[str] | None = None) -> dict[str, Array]:
    """Map a kernel's leaves to free real arrays, for an optimiser. ``constrain`` undoes it.

    - Scales and offsets become logarithms, as do the fields that a subclass lists in its
      ``positive`` attribute.
    - A covariance becomes the lower triangle of its Cholesky factor, with each row divided by its
      diagonal entry, and that entry replaced by its logarithm.
    - A box's ``high`` becomes log(high - low).
    - A NumPyro distribution's parameters follow its own constraints.

    Args:
        kernel: The kernel to read.
        trainable: The name of a leaf, such as ``"similarity.scale"``, or several names. They are
            static under ``jit``. By default every leaf is taken except a window's, an image's, a
            bound, a Matérn's ``nu`` and a network's state, such as batch statistics.

    Returns:
        A dictionary from names to free arrays. Each has its leaf's shape, except that a ``(d, d)``
            covariance gives d(d + 1)/2 values, and a NumPyro transform may change a shape.

    Raises:
        ValueError: If a name is not that of a leaf. The message lists the kernel's leaves.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(1.0))
        >>> cd.unconstrain(kernel, "similarity.scale")
        {'similarity.scale': Array(0., dtype=float32)}
    """
    kernel = checked_kernel(kernel)
    leaves = named_leaves(kernel)
    described = leaves_of(kernel)
    free = {}
    for name in leaf_names(kernel, trainable, "trainable"):
        value = _like(leaves[name], described[name], name)
        kind = _kind(described[name])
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
    """Put free real arrays back into a kernel. This is the inverse of ``unconstrain``.

    Any real values give a valid kernel. The exception is a box's ``low`` given without its
    ``high``: then ``low`` must stay below it.

    Args:
        kernel: The kernel that supplies the structure, and every leaf that is not in ``free``.
        free: A dictionary from leaf names to free arrays, shaped as ``unconstrain`` returns them.

    Returns:
        A copy of ``kernel`` with those leaves replaced. It is differentiable in ``free``.

    Raises:
        ValueError: If a name is not that of a leaf.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(5.0))
        >>> cd.constrain(kernel, {"similarity.scale": jnp.array(0.0)}).similarity
        Gaussian(scale=1.)
    """
    leaves = named_leaves(kernel)
    described = leaves_of(kernel)
    # A box's ``high`` comes last, because it is measured from the new ``low``.
    for name in sorted(leaf_names(kernel, free, "free"), key=lambda n: n.endswith(".high")):
        value = _like(free[name], described[name], name)
        kind = _kind(described[name])
        if kind == "positive":
            value = jnp.exp(value)
        elif kind == "high":
            value = leaves[_low(name)] + (jnp if isinstance(value, Array) else np).exp(value)
        elif callable(kind):
            value = kind(value)
        elif kind == "cov":
            packed = jnp.zeros_like(leaves[name]).at[jnp.tril_indices(len(leaves[name]))].set(value)
            unit_lower = jnp.tril(packed, -1) + jnp.eye(len(packed))
            factor = unit_lower * jnp.exp(jnp.diag(packed))[:, None]
            value = jnp.matmul(factor, factor.T, precision="highest")
        leaves[name] = value
    return with_leaves(kernel, {name: leaves[name] for name in free})


def with_leaves(kernel: Kernel, new: Mapping[str, Any]) -> Kernel:
    """Return ``kernel`` with the named leaves replaced, and all that is derived from them."""

    def put(kernel: Kernel) -> Kernel:
        leaves = named_leaves(kernel) | dict(new)
        return jax.tree.unflatten(jax.tree.structure(kernel), leaves.values())

    is_parameter = (hasattr(leaves_of(kernel)[name].parent, "arg_constraints") for name in new)
    return put(rederived(put(kernel))) if any(is_parameter) else put(kernel)


class Coordinates(Module):
    """One flat vector x of free coordinates for the leaves in ``names``.

    At x = 0 the kernel is ``start``, and a change of 1 in any coordinate is a moderate step.
    """

    start: Kernel
    names: tuple[str, ...] = static()

    def origin(self) -> np.ndarray:
        """Return the x of ``start``, a vector of zeros."""
        return np.zeros(sum(free.size for free in unconstrain(self.start, self.names).values()))

    def kernel(self, x: Any) -> Kernel:
        """Return the kernel at ``x``. A location moves in units of the quality's own size."""
        origin = unconstrain(self.start, self.names)
        base = unweighted(self.start.quality)
        unravel = ravel_pytree(origin)[1]
        steps = unravel(jnp.asarray(x, float_type()))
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
        """Convert the covariance of ``x`` to standard errors in each leaf's own units.

        This is the delta method. The errors are NaN if ``covariance`` is None.
        """

        def natural(x: Any) -> dict[str, Array]:
            leaves = named_leaves(self.kernel(x))
            return {name: leaves[name] for name in self.names}

        if covariance is None:
            return jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), natural(x))
        jacobians = jax.tree.map(np.asarray, jax.jacfwd(natural)(jnp.asarray(x, float_type())))
        return jax.tree.map(lambda s: np.sqrt(((s @ covariance) * s).sum(-1)), jacobians)
