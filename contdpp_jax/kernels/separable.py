"""A kernel that is a product over axes, taken apart into what one axis sees.

This is all that a decomposition may know of a kernel's insides: a ``Frame`` in which the quality
is standard, the ``AxisDensity`` there, and the similarity's ``Correlation`` and scales.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels import quality as qualities
from contdpp_jax.kernels import similarity as similarities
from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.base import Quality, SeparableQuality
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.kernels.similarities.base import ScaledSimilarity, SeparableSimilarity, Similarity
from contdpp_jax.kernels.similarities.correlations import Correlation
from contdpp_jax.kernels.similarities.radial import OnALine
from contdpp_jax.numerics.checks import concrete
from contdpp_jax.numerics.linalg import eigh_with_ties, safe_eigh, sequential_decompositions
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.transforms import compiled, eagerly

TO_THE_WALK = (
    "The walk serves any kernel: pass the kernel itself, as in cd.KDPP(kernel, k) or "
    "cd.DPP(kernel). So does cd.Gibbs."
)


class Standard(NamedTuple):
    """A separable quality: q(x) is the product over axes of ``density``'s q at u = frame(x)."""

    frame: Frame
    density: AxisDensity


class CommonAxes(NamedTuple):
    """The ``frame`` in which q is standard and k is a product, and k's ``scales`` there.

    With a full covariance, ``rotation`` was applied to the whitened quality, and ``shear`` is the
    coupling that ties leave in k's precision matrix (see ``linalg.perturbation``).
    """

    frame: Frame
    scales: Array
    rotation: Array | None = None
    shear: Array | None = None


def is_separable(quality: Quality) -> bool:
    """Whether ``standardise`` takes it."""
    return isinstance(quality, SeparableQuality)


def has_spectrum(kernel: Kernel) -> bool:
    """Whether ``spectral`` has a method for it."""
    if not is_separable(kernel.quality):
        return False
    if isinstance(kernel.similarity, SeparableSimilarity):
        return is_gaussian(kernel) or not _has_covariance(kernel)
    return isinstance(kernel.similarity, similarities.Polynomial)


def standardise(quality: Quality, method: str = "This method") -> Standard:
    """The quality's frame and density. ``method`` is who asks, for the refusal."""
    separable = _separable_quality(quality, method)
    return Standard(separable._frame(), separable._axis())


def axis_factors(kernel: Kernel, method: str = "This method") -> tuple[AxisDensity, Correlation]:
    """Both factors on one axis, if they are products over the same axes."""
    quality, similarity = _separable_parts(kernel, method)
    return quality._axis(), similarity._correlation()


def common_axes(kernel: Kernel) -> CommonAxes:
    """Diagonalise the similarity in the quality's frame."""
    quality, similarity = _separable_parts(kernel, "This method")
    frame, other = quality._frame(), similarity._frame(kernel.dim)
    if not _has_covariance(kernel):
        return CommonAxes(frame, other.forward.reshape(-1) * frame.inverse.reshape(-1))
    relative = other.matrices()[1] @ frame.matrices()[0]
    precisions, rotation, shear = eigh_with_ties(relative.T @ relative)
    return CommonAxes(frame.rotated(rotation), lax.rsqrt(precisions), rotation, shear)


def known_scales(kernel: Kernel) -> np.ndarray | None:
    """The scales of ``common_axes`` in NumPy, or None under a trace."""
    known = concrete(kernel)
    if known is None:
        return None

    def factor(part: object) -> np.ndarray:
        """The matrix that takes the part's own frame to the world."""
        if isinstance(part, qualities.Uniform):
            scale = (part.high - part.low) / 2
        elif getattr(part, "cov", None) is not None:
            return np.linalg.cholesky(vars(part)["cov"].astype(float))
        else:
            scale = vars(part)["scale"]
        return np.diag(np.broadcast_to(scale, (kernel.dim,)).astype(float))

    relative = np.linalg.solve(factor(known.quality), factor(known.similarity))
    if _has_covariance(kernel):
        return np.linalg.svd(relative, compute_uv=False)[::-1]
    return np.abs(np.diag(relative))


def known_log_trace(kernel: Kernel) -> float:
    """Log tr L, for a concrete kernel whose similarity is 1 on its diagonal."""
    return float(eagerly(_log_trace, concrete(kernel)))


@compiled()
def _log_trace(kernel: Kernel) -> Array:
    return kernel.log_amplitude + kernel.quality.log_mass()


def draw_frequencies(key: Array, kernel: Kernel, count: int) -> Array:
    """``(count, d)`` draws ω with E cos ω·(u - v) = k, for u and v in the quality's frame."""
    frame, similarity = standardise(kernel.quality, "rff").frame, kernel.similarity
    if not isinstance(similarity, SeparableSimilarity):
        raise ValueError(
            f"rff needs a shift-invariant product over axes, with known frequencies, and "
            f"{type(similarity).__name__} is not one. For a polynomial use cd.spectral, "
            f"which is exact. {TO_THE_WALK}"
        )
    relative = similarity._frame(kernel.dim).matrices()[1] @ frame.matrices()[0]
    return similarity.frequencies(key, (count, kernel.dim)) @ relative


def has_kink(similarity: Similarity) -> bool:
    """Whether its slope jumps at 0, so that its frequencies have heavy tails."""
    return isinstance(similarity, SeparableSimilarity) and similarity._correlation().is_kinked


def is_gaussian(kernel: Kernel) -> bool:
    """Whether the kernel is Gaussian × Gaussian."""
    return (
        type(kernel.quality) is qualities.Gaussian
        and type(kernel.similarity) is similarities.Gaussian
    )


def has_gaussian_similarity(kernel: Kernel) -> bool:
    """Whether ``whitened`` takes it."""
    return is_separable(kernel.quality) and type(kernel.similarity) is similarities.Gaussian


def whitened(kernel: Kernel, x: Array, mask: Array) -> Array:
    """U with k = exp(-‖u - u'‖² / 2), for ``(n, d)`` points. The first masked one is at 0.

    With a full covariance, the axes of u are the principal ones of the quality.
    """
    quality = cast(SeparableQuality, kernel.quality)
    similarity = cast(SeparableSimilarity, kernel.similarity)
    frame = similarity._frame(kernel.dim)
    u = frame.to_frame(x - lax.stop_gradient(x[jnp.argmax(mask)])[None])
    if not _has_covariance(kernel):
        return u
    relative = lax.stop_gradient(frame.matrices()[1] @ quality._frame().matrices()[0])
    with sequential_decompositions():
        return u @ safe_eigh(relative @ relative.T)[1]


def is_radial(kernel: Kernel) -> bool:
    """Whether it is a separable quality times a built-in function of distance."""
    is_known = isinstance(kernel.similarity, similarities.Matern | similarities.RationalQuadratic)
    return is_known and kernel.similarity._is_built_in() and is_separable(kernel.quality)


def radial_profile(kernel: Kernel) -> Callable[[Any], Array]:
    """K of a kernel that ``is_radial``, at ``(..., d)`` differences in a frame of its quality.

    With a full covariance, that frame is turned so that reflecting an axis leaves k as it was.
    """
    frame, similarity = standardise(kernel.quality).frame, cast(ScaledSimilarity, kernel.similarity)
    relative = similarity._frame(kernel.dim).matrices()[1] @ frame.matrices()[0]
    is_diagonal = frame.is_diagonal
    precisions = (
        jnp.diag(relative) ** 2 if is_diagonal else eigh_with_ties(relative.T @ relative)[0]
    )
    in_frame = replace(similarity, scale=lax.rsqrt(precisions))
    return lambda r: in_frame(jnp.asarray(r), jnp.zeros_like(r))


def on_a_line(kernel: Kernel) -> Kernel:
    """The same kernel. In one dimension a radial similarity is a product, and is made one."""
    if kernel.dim > 1 or not is_radial(kernel):
        return kernel
    return replace(kernel, similarity=OnALine.of(cast(ScaledSimilarity, kernel.similarity)))


def is_isotropic(kernel: Kernel) -> bool:
    """Whether all axes are alike whatever the leaves' values: both scales are scalars."""
    scales = (getattr(part, "scale", None) for part in (kernel.quality, kernel.similarity))
    return all(scale is not None and scale.ndim == 0 for scale in scales)


def _has_covariance(kernel: Kernel) -> bool:
    """Whether either factor has a full covariance that mixes axes."""
    parts = (kernel.quality, kernel.similarity)
    return kernel.dim > 1 and any(getattr(p, "cov", None) is not None for p in parts)


def _separable_parts(kernel: Kernel, method: str) -> tuple[SeparableQuality, SeparableSimilarity]:
    """The two factors, if they are products over the same axes."""
    quality, similarity = _separable_quality(kernel.quality, method), kernel.similarity
    if not isinstance(similarity, SeparableSimilarity):
        raise ValueError(
            f"{method} integrates axis by axis, and the similarity {type(similarity).__name__} "
            f"is not a product over axes. {TO_THE_WALK}"
        )
    if _has_covariance(kernel) and not is_gaussian(kernel):
        raise ValueError(
            f"{method} needs common axes, and a full covariance shares them only with another "
            f"Gaussian. Give a scale for each axis, or use cd.rff. {TO_THE_WALK}"
        )
    return quality, similarity


def _separable_quality(quality: Quality, method: str) -> SeparableQuality:
    if not isinstance(quality, SeparableQuality):
        raise ValueError(
            f"{method} integrates axis by axis, and the quality {type(quality).__name__} "
            f"is not a product over axes. {TO_THE_WALK}"
        )
    return quality
