"""The kernel L of a DPP, which is the product of a quality and a similarity.

A kernel that enters the library is prepared in up to three steps. ``checked_kernel`` validates its
leaves again. ``as_kernel`` also makes sure that the default precision can tell its points apart.
``snapshot`` traces the user's functions in it, so that it can be passed to compiled code.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.qualities.base import Quality, header_of
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.plumbing.checks import as_finite
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.plumbing.module import Module, replace
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.reading.points import as_points
from contdpp_jax.reading.tables import read


class Kernel(Module):
    """The kernel L(x, y) = exp(log_amplitude) q(x) k(x, y) q(y), which defines a point process.

    A determinantal point process (DPP) gives the set {x₁, ..., xₙ} a density proportional to the
    determinant of the n × n matrix L(xᵢ, xⱼ). That determinant factors as

        exp(n · log_amplitude) · Π q(xᵢ)² · det[k(xᵢ, xⱼ)].

    So the *quality* q says where points tend to lie, and the *similarity* k says which points repel
    each other: the last factor falls to 0 as two points become alike. This is the form that
    Affandi, Fox and Taskar use. To draw sets, pass the kernel to ``KDPP`` for a fixed number of
    points, or to ``DPP`` for a random number.

    A kernel is an immutable pytree, whose leaves are its hyperparameters in their natural units. It
    can be passed through ``jax.jit`` and ``jax.grad``, and batched with ``jax.vmap``.

    Args:
        quality: A quality from ``cd.quality``. It sets the dimension d of a point.
        similarity: A similarity from ``cd.similarity``.
        log_amplitude: A finite scalar, which may be traced. A larger one gives a ``DPP`` more
            points. It does not change the draws of a ``KDPP``.

    Raises:
        ValueError: If an argument is of the wrong kind or has invalid parameters, if the two
            factors disagree on d, or if ∫ L(x, x) dx diverges because a polynomial similarity grows
            too fast for the quality.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Gaussian(jnp.zeros(2), 1.0), cd.similarity.Gaussian(0.5))
        >>> kernel.matrix(jnp.zeros((3, 2)), jnp.ones((4, 2))).shape
        (3, 4)
    """

    quality: Quality
    similarity: Similarity
    log_amplitude: Array

    def __init__(self, quality: Quality, similarity: Similarity, log_amplitude: Any = 0.0) -> None:
        if not isinstance(quality, Quality) or not isinstance(similarity, Similarity):
            raise ValueError(
                "Kernel takes a quality from cd.quality, then a similarity from "
                f"cd.similarity; got {type(quality)} and {type(similarity)}."
            )
        self.quality = quality._validated()
        similarity = similarity._in_units_of(header_of(self.quality))
        self.similarity = similarity._validated()._check_against(self.quality)
        self.log_amplitude = as_finite(log_amplitude, "log_amplitude")
        if self.log_amplitude.ndim:
            raise ValueError(
                f"log_amplitude must be a scalar, got shape {self.log_amplitude.shape}. "
                "Batch kernels with jax.vmap."
            )

    @property
    def dim(self) -> int:
        """The number d of coordinates that a point has."""
        refuse_batch(self)
        return self.quality.dim

    @where_committed
    def matrix(self, x: Any, y: Any) -> Array:
        """Evaluate L between every point of ``x`` and every point of ``y``.

        Args:
            x: ``(..., n, d)`` points, as an array or a data frame.
            y: ``(..., m, d)`` points. The leading axes broadcast against those of ``x``.

        Returns:
            The ``(..., n, m)`` matrix whose entry (i, j) is L(xᵢ, yⱼ).

        Raises:
            ValueError: If the points are not finite or do not have d coordinates, if a scale is too
                narrow for the precision, or if this is a batch of kernels outside ``jax.vmap``.
        """
        refuse_batch(self)
        return _matrix(snapshot(_resolved(self)), *both_in(self, x, y))


def points_in(kernel: Kernel, x: Any, name: str = "points") -> Array:
    """Read finite ``(..., n, d)`` points, with the columns and units of the kernel's quality."""
    return as_points(x, kernel.dim, name, like=header_of(kernel.quality))


def both_in(kernel: Kernel, x: Any, y: Any) -> tuple[Array, Array]:
    """Read two tables as ``points_in`` does, and match the columns and units of y to those of x."""
    x, like = read(x, "x", header_of(kernel.quality), kernel.dim)
    return as_points(x, kernel.dim, "x"), as_points(y, kernel.dim, "y", like=like)


def refuse_batch(kernel: Kernel) -> None:
    """Raise if the kernel's leaves are stacked, as in a batch of kernels, spectra or processes."""
    if jnp.ndim(kernel.log_amplitude):
        raise ValueError(
            "This is a batch of kernels, spectra or processes. Use it inside jax.vmap."
        )


def checked_kernel(kernel: Any) -> Kernel:
    """Return a checked copy of ``kernel``, since an optimiser's update bypasses the constructor."""
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"kernel must be a cd.Kernel(quality, similarity), got {type(kernel).__name__}."
        )
    refuse_batch(kernel)
    return Kernel(kernel.quality, kernel.similarity, kernel.log_amplitude)


def as_kernel(kernel: Any) -> Kernel:
    """Return a checked copy of ``kernel`` that is ready for computing in its own coordinates.

    Unlike ``checked_kernel``, this refuses a kernel so far from the origin that neighbouring floats
    there are too far apart for its scales.
    """
    return _resolved(checked_kernel(kernel))


def _resolved(kernel: Kernel) -> Kernel:
    """Cast the quality's positions to the default precision, and check the scales against them."""
    quality = kernel.quality._resolved()
    similarity = kernel.similarity
    for position in quality._extent():
        similarity = similarity._resolved_at(position)
    return replace(kernel, quality=quality, similarity=similarity)


def snapshot(kernel: Kernel) -> Kernel:
    """Return the kernel with the user's functions in it traced as they are now.

    Only a snapshot may be passed to the library's compiled functions. ``jit`` knows a function by
    its identity, so it would run old code for a closure whose contents have changed.
    """
    quality = kernel.quality._snapshot()
    similarity = kernel.similarity._snapshot(kernel.dim)
    return replace(kernel, quality=quality, similarity=similarity)


@compiled()
def _matrix(kernel: Kernel, x: Array, y: Array) -> Array:
    similarity = kernel.similarity

    def one_matrix(x: Array, y: Array) -> Array:
        log_q_x = kernel.quality.log_value(x)
        log_q_y = kernel.quality.log_value(y)
        weight = jnp.exp(kernel.log_amplitude + log_q_x[:, None] + log_q_y[None])
        return weight * similarity._between(similarity._embed(x), similarity._embed(y))

    return jnp.vectorize(one_matrix, signature="(n,d),(m,d)->(n,m)")(x, y)
