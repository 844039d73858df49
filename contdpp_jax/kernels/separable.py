"""Taking apart a kernel that is a product over axes, so that it can be solved one axis at a time.

This is all that a decomposition may know of a kernel's insides: a ``Frame`` in which the quality
has location 0 and scale 1, the ``AxisDensity`` there, and the similarity's ``Correlation`` and
scales. An argument named ``method`` is the caller's name, for use in error messages.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels import quality as qualities
from contdpp_jax.kernels import similarity as similarities
from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.base import Quality, SeparableQuality
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.similarities.correlations import Correlation
from contdpp_jax.kernels.similarities.radial import OnALine
from contdpp_jax.kernels.similarities.scaled import SeparableSimilarity
from contdpp_jax.numerics.linalg import eigh_with_ties, safe_eigh, sequential_decompositions
from contdpp_jax.plumbing.checks import concrete
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import compiled, eagerly

TO_THE_WALK = (
    "The walk serves any kernel: pass the kernel itself, as in cd.KDPP(kernel, k) or "
    "cd.DPP(kernel). So does cd.Gibbs."
)
"""The remedy that ends an error message when a decomposition cannot take a kernel."""


class Standard(NamedTuple):
    """A separable quality: q(x) is the product over axes of ``density``'s q at u = frame(x)."""

    frame: Frame
    density: AxisDensity


class CommonAxes(NamedTuple):
    """Coordinates in which the quality is standard and the similarity is a product over axes.

    Attributes:
        frame: The frame of those coordinates.
        scales: The similarity's ``(d,)`` scales in that frame.
        rotation: With a full covariance, the ``(d, d)`` rotation that was applied to the quality's
            own frame. Otherwise None.
        shear: With a full covariance, ``(d, d)`` zeros whose derivative is the off-diagonal change
            in the similarity's precision matrix between axes of equal scale, which no rotation can
            absorb (see ``linalg.perturbation``). Otherwise None.
    """

    frame: Frame
    scales: Array
    rotation: Array | None = None
    shear: Array | None = None


def is_separable(quality: Quality) -> bool:
    """Whether the quality is a product over axes, as ``standardise`` requires."""
    return isinstance(quality, SeparableQuality)


def has_spectrum(kernel: Kernel) -> bool:
    """Whether ``spectral`` has a method for the kernel."""
    if not is_separable(kernel.quality):
        return False
    if isinstance(kernel.similarity, SeparableSimilarity):
        return is_gaussian(kernel) or not _has_covariance(kernel)
    return isinstance(kernel.similarity, similarities.Polynomial)


def standardise(quality: Quality, method: str = "This method") -> Standard:
    """Return a separable quality's frame and its density on one axis. Raise for any other."""
    separable = _separable_quality(quality, method)
    return Standard(separable._frame(), separable._axis())


def axis_factors(kernel: Kernel, method: str = "This method") -> tuple[AxisDensity, Correlation]:
    """Return the quality and the similarity on one axis. Raise if they have no common axes."""
    quality, similarity = _separable_parts(kernel, method)
    return quality._axis(), similarity._correlation()


def common_axes(kernel: Kernel) -> CommonAxes:
    """Diagonalise the similarity in the quality's frame."""
    quality, similarity = _separable_parts(kernel, "This method")
    frame = quality._frame()
    similarity_frame = similarity._frame(kernel.dim)
    if not _has_covariance(kernel):
        return CommonAxes(frame, similarity_frame.forward.reshape(-1) * frame.inverse.reshape(-1))
    # This maps a difference in the quality's frame to one in the similarity's frame.
    relative = similarity_frame.matrices()[1] @ frame.matrices()[0]
    precisions, rotation, shear = eigh_with_ties(relative.T @ relative)
    return CommonAxes(frame.rotated(rotation), lax.rsqrt(precisions), rotation, shear)


def known_scales(kernel: Kernel) -> np.ndarray | None:
    """The scales of ``common_axes`` in NumPy, or None under a trace."""
    known = concrete(kernel)
    if known is None:
        return None

    def factor(part: object) -> np.ndarray:
        """Return the matrix A of a quality's or a similarity's frame."""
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
    """Return log tr L, for a concrete kernel whose similarity is 1 on its diagonal."""
    return float(eagerly(_log_trace, concrete(kernel)))


@compiled()
def _log_trace(kernel: Kernel) -> Array:
    return kernel.log_amplitude + kernel.quality.log_mass()


def draw_frequencies(key: Array, kernel: Kernel, count: int) -> Array:
    """Draw ``(count, d)`` frequencies ω with E cos(ω·(u - v)) = k, in the quality's frame."""
    frame = standardise(kernel.quality, "rff").frame
    similarity = kernel.similarity
    if not isinstance(similarity, SeparableSimilarity):
        raise ValueError(
            f"rff needs a shift-invariant product over axes, with known frequencies, and "
            f"{type(similarity).__name__} is not one. For a polynomial use cd.spectral, "
            f"which is exact. {TO_THE_WALK}"
        )
    relative = similarity._frame(kernel.dim).matrices()[1] @ frame.matrices()[0]
    return similarity.frequencies(key, (count, kernel.dim)) @ relative


def has_kink(similarity: Similarity) -> bool:
    """Whether the similarity has a kink at 0, so that its frequencies have heavy tails."""
    return isinstance(similarity, SeparableSimilarity) and similarity._correlation().is_kinked


def is_gaussian(kernel: Kernel) -> bool:
    """Whether the kernel is Gaussian × Gaussian."""
    return (
        type(kernel.quality) is qualities.Gaussian
        and type(kernel.similarity) is similarities.Gaussian
    )


def has_gaussian_similarity(kernel: Kernel) -> bool:
    """Whether the quality is separable and the similarity Gaussian, as ``whitened`` requires."""
    return is_separable(kernel.quality) and type(kernel.similarity) is similarities.Gaussian


def whitened(kernel: Kernel, x: Array, mask: Array) -> Array:
    """Map ``(n, d)`` points to coordinates u in which k = exp(-‖u - u'‖² / 2).

    The origin is the first point that ``mask`` selects. With a full covariance, the axes of u are
    the principal axes of the quality.
    """
    quality = cast(SeparableQuality, kernel.quality)
    similarity = cast(SeparableSimilarity, kernel.similarity)
    frame = similarity._frame(kernel.dim)
    origin = lax.stop_gradient(x[jnp.argmax(mask)])
    u = frame.to_frame(x - origin[None])
    if not _has_covariance(kernel):
        return u
    relative = lax.stop_gradient(frame.matrices()[1] @ quality._frame().matrices()[0])
    with sequential_decompositions():
        return u @ safe_eigh(relative @ relative.T)[1]


def on_a_line(kernel: Kernel) -> Kernel:
    """Rewrite a radial kernel in one dimension as a separable one. Return any other unchanged."""
    similarity = kernel.similarity
    if not isinstance(similarity, similarities.Matern | similarities.RationalQuadratic):
        return kernel
    if kernel.dim > 1 or not (similarity._is_built_in() and is_separable(kernel.quality)):
        return kernel
    return replace(kernel, similarity=OnALine.of(similarity))


def widened(kernel: Kernel, least: float) -> tuple[Kernel, Array, Array]:
    """Raise each scale of ``common_axes`` to ``least``. Return that, and the scales of both."""
    similarity = _separable_parts(kernel, "This method")[1]
    scales = common_axes(kernel).scales
    wide = jnp.maximum(scales, least)
    factors = (wide / scales)[0 if is_isotropic(kernel) else slice(None)]
    changes = {"cov": None} if getattr(similarity, "cov", None) is not None else {}
    similarity = replace(similarity, scale=similarity._length() * factors, **changes)
    return replace(kernel, similarity=similarity), scales, wide


def is_isotropic(kernel: Kernel) -> bool:
    """Whether all axes are alike whatever the leaves' values: both scales are scalars."""
    scales = (getattr(part, "scale", None) for part in (kernel.quality, kernel.similarity))
    return all(scale is not None and scale.ndim == 0 for scale in scales)


def _has_covariance(kernel: Kernel) -> bool:
    """Whether either factor has a full covariance that mixes axes."""
    parts = (kernel.quality, kernel.similarity)
    return kernel.dim > 1 and any(getattr(p, "cov", None) is not None for p in parts)


def _separable_parts(kernel: Kernel, method: str) -> tuple[SeparableQuality, SeparableSimilarity]:
    """Return the quality and the similarity. Raise unless they are products over the same axes."""
    quality = _separable_quality(kernel.quality, method)
    similarity = kernel.similarity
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
