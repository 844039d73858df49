"""The product of a quality and a similarity."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.qualities.base import Quality, header_of
from contdpp_jax.kernels.scales import check_resolvable
from contdpp_jax.kernels.similarities.base import ScaledSimilarity, Similarity
from contdpp_jax.numerics.checks import as_finite, concrete
from contdpp_jax.numerics.module import Module, replace
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.reading.points import as_points
from contdpp_jax.reading.tables import read


class Kernel(Module):
    """L(x, y) = exp(log_amplitude) q(x) k(x, y) q(y).

    The amplitude sets how many points a ``DPP`` has. It does not change a ``KDPP``.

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
        self.similarity = similarity._validated()._check_against(self.quality)
        self.log_amplitude = as_finite(log_amplitude, "log_amplitude")
        if self.log_amplitude.ndim:
            raise ValueError(
                f"log_amplitude must be a scalar, got shape {self.log_amplitude.shape}. "
                "Batch kernels with jax.vmap."
            )

    @property
    def dim(self) -> int:
        """The dimension d of a point."""
        refuse_batch(self)
        return self.quality.dim

    def matrix(self, x: Any, y: Any) -> Array:
        """L between the rows of ``x`` (n, d) and of ``y`` (m, d), as ``(n, m)``."""
        refuse_batch(self)
        return _matrix(snapshot(_resolved(self)), *both_in(self, x, y))


def points_in(kernel: Kernel, x: Any, name: str = "points") -> Array:
    """Finite ``(..., n, d)`` points, read to match what the kernel's quality was built from."""
    return as_points(x, kernel.dim, name, like=header_of(kernel.quality))


def both_in(kernel: Kernel, x: Any, y: Any) -> tuple[Array, Array]:
    """``points_in`` for two tables, which are also read to match each other."""
    x, like = read(x, "x", header_of(kernel.quality), kernel.dim)
    return as_points(x, kernel.dim, "x"), as_points(y, kernel.dim, "y", like=like)


def refuse_batch(kernel: Kernel) -> None:
    """Refuse a kernel, or whatever holds it, whose leaves have been stacked."""
    if jnp.ndim(kernel.log_amplitude):
        raise ValueError(
            "This is a batch of kernels, spectra or processes. Use it inside jax.vmap."
        )


def checked_kernel(kernel: Any) -> Kernel:
    """``kernel`` checked afresh, since an optimiser's update bypasses the constructor."""
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"kernel must be a cd.Kernel(quality, similarity), got {type(kernel).__name__}."
        )
    refuse_batch(kernel)
    return Kernel(kernel.quality, kernel.similarity, kernel.log_amplitude)


def as_kernel(kernel: Any) -> Kernel:
    """``checked_kernel``, for computing where it lies. Floats must be dense enough there."""
    return _resolved(checked_kernel(kernel))


def _resolved(kernel: Kernel) -> Kernel:
    quality, similarity = kernel.quality._resolved(), kernel.similarity
    if not isinstance(similarity, ScaledSimilarity):
        return replace(kernel, quality=quality)
    name = f"{type(similarity).__name__} similarity: scale"
    for place in quality._extent():
        checked = check_resolvable(place, similarity._length(), name)
        if concrete(checked) is None:  # A trace hides the answer, so it is NaN or not.
            flag = 1 + 0 * lax.stop_gradient(checked).sum()
            field = "cov" if similarity.scale is None else "scale"
            similarity = replace(similarity, **{field: getattr(similarity, field) * flag})
    return replace(kernel, quality=quality, similarity=similarity)


def snapshot(kernel: Kernel) -> Kernel:
    """With its user's functions traced as they now are. Only such a kernel may enter ``jit``."""
    quality, similarity = kernel.quality._snapshot(), kernel.similarity._snapshot(kernel.dim)
    return replace(kernel, quality=quality, similarity=similarity)


@compiled()
def _matrix(kernel: Kernel, x: Array, y: Array) -> Array:
    similarity = kernel.similarity

    def one(x: Array, y: Array) -> Array:
        left, right = kernel.quality.log_value(x), kernel.quality.log_value(y)
        weight = jnp.exp(kernel.log_amplitude + left[:, None] + right[None])
        return weight * similarity._between(similarity._embed(x), similarity._embed(y))

    return jnp.vectorize(one, signature="(n,d),(m,d)->(n,m)")(x, y)
