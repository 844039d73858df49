"""Common axes for a quality and a similarity, and quadrature grids along them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels import quality as qualities
from contdpp_jax.kernels import similarity as similarities
from contdpp_jax.kernels.base import SeparableQuality, SeparableSimilarity
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.scales import Frame
from contdpp_jax.numerics.checks import concrete, round_up
from contdpp_jax.numerics.linalg import eigh_with_ties

MAX_PANELS = 384
_USUAL_PANELS = 64
_QUALITY_PANEL = 2.0


def separable_quality(kernel: Kernel, method: str) -> SeparableQuality:
    """The kernel's quality, if ``method`` can integrate it."""
    if not isinstance(kernel.quality, SeparableQuality):
        raise ValueError(
            f"{method} integrates axis by axis, and the quality {type(kernel.quality).__name__} "
            "is not a product over axes. Subclass cd.quality.SeparableQuality, or use cd.Gibbs."
        )
    return kernel.quality


def is_gaussian(kernel: Kernel) -> bool:
    """Whether the kernel is Gaussian × Gaussian."""
    return (
        type(kernel.quality) is qualities.Gaussian
        and type(kernel.similarity) is similarities.Gaussian
    )


def is_isotropic(kernel: Kernel) -> bool:
    """Whether all axes are alike whatever the leaves' values: both scales are scalars."""
    scales = (getattr(part, "scale", None) for part in (kernel.quality, kernel.similarity))
    return all(scale is not None and scale.ndim == 0 for scale in scales)


def has_covariance(kernel: Kernel) -> bool:
    """Whether either factor has a full covariance that mixes axes."""
    parts = (kernel.quality, kernel.similarity)
    return kernel.dim > 1 and any(getattr(p, "cov", None) is not None for p in parts)


def separable_parts(kernel: Kernel, method: str) -> tuple[SeparableQuality, SeparableSimilarity]:
    """The two factors, if they are products over the same axes."""
    quality, similarity = separable_quality(kernel, method), kernel.similarity
    if not isinstance(similarity, SeparableSimilarity):
        raise ValueError(
            f"{method} integrates axis by axis, and the similarity {type(similarity).__name__} "
            "is not a product over axes. Subclass cd.similarity.SeparableSimilarity, or use "
            "cd.Gibbs."
        )
    if has_covariance(kernel) and not is_gaussian(kernel):
        raise ValueError(
            f"{method} needs common axes, and a full covariance shares them only with another "
            "Gaussian. Give a scale for each axis, or use cd.rff or cd.Gibbs."
        )
    return quality, similarity


def common_axes(kernel: Kernel) -> tuple[Frame, Array, Array | None, Array | None]:
    """The frame in which q is standard and k is a product, and k's scales there.

    With a full covariance, also the rotation that was applied to the whitened quality, and
    the coupling that ties leave in k's precision matrix (see ``linalg.perturbation``).
    """
    quality, similarity = separable_parts(kernel, "This method")
    frame, other = quality._frame(), similarity._frame(kernel.dim)
    if not has_covariance(kernel):
        return frame, other.forward.reshape(-1) * frame.inverse.reshape(-1), None, None
    relative = other.matrices()[1] @ frame.matrices()[0]
    precisions, rotation, coupling = eigh_with_ties(relative.T @ relative)
    return frame.rotated(rotation), lax.rsqrt(precisions), rotation, coupling


def known_scales(kernel: Kernel) -> np.ndarray | None:
    """The scales of ``common_axes`` in NumPy, or None under a trace."""
    known = concrete(kernel)
    if known is None:
        return None

    def factor(part: object) -> np.ndarray:
        if isinstance(part, qualities.Uniform):
            scale = (part.high - part.low) / 2
        elif getattr(part, "cov", None) is not None:
            return np.linalg.cholesky(vars(part)["cov"].astype(float))
        else:
            scale = vars(part)["scale"]
        return np.diag(np.broadcast_to(scale, (kernel.dim,)).astype(float))

    relative = np.linalg.solve(factor(known.quality), factor(known.similarity))
    if has_covariance(kernel):
        return np.linalg.svd(relative, compute_uv=False)[::-1]
    return np.abs(np.diag(relative))


def _bulk(quality: SeparableQuality) -> float:
    return quality._bulk or quality.reach


def ideal_panels(kernel: Kernel, scales: np.ndarray) -> int:
    """Enough panels to resolve the kernel to rounding, within a modest budget."""
    quality, similarity = separable_parts(kernel, "This method")
    width = min(similarity._panel * scales.min(), _QUALITY_PANEL)
    return round_up(min(2 * quality.reach / width, _USUAL_PANELS), 16)


def default_panels(kernel: Kernel) -> int:
    """The panels to use whatever the leaves' values, so that new values do not recompile."""
    quality, similarity = separable_parts(kernel, "This method")
    if quality.reach <= 1 and not similarity._kinked:
        return 16
    return 32 if quality.reach <= 10 and not similarity._kinked else _USUAL_PANELS


def sound_panels(kernel: Kernel, panels: int, method: str) -> int:
    """``panels``, or more if concrete scales need more to cover the quality's bulk."""
    quality, similarity = separable_parts(kernel, method)
    panels = max(panels, 2 * math.ceil(_bulk(quality) / _QUALITY_PANEL / 2))
    scales = known_scales(kernel)
    if scales is None:
        return panels
    needed = 2.002 * _bulk(quality) / (similarity._widest_panel * scales.min())
    if needed > MAX_PANELS:
        raise ValueError(
            f"The similarity's scale is {scales.min():.3g} of the quality's, which would take "
            f"{method} {needed:.0f} quadrature panels on an axis; the limit is {MAX_PANELS}. "
            "Points this far apart barely repel: use cd.Gibbs, or a larger similarity scale."
        )
    return panels if needed <= panels else min(round_up(1.5 * needed), MAX_PANELS)


def half_widths(kernel: Kernel, scales: Array, panels: int) -> Array:
    """How far each axis's grid reaches; NaN if ``panels`` cannot resolve the kernel.

    The widths come in steps, so that a small change of a scale leaves the grid alone.
    """
    quality, similarity = separable_parts(kernel, "This method")
    scales = lax.stop_gradient(scales)
    width = jnp.minimum(2 * similarity._panel * scales, _QUALITY_PANEL)
    stepped = jnp.exp2(jnp.floor(2 * jnp.log2(panels * width / 2) + 0.137) / 2)
    half = jnp.clip(stepped, _bulk(quality), quality.reach)
    return jnp.where(2 * half / panels <= similarity._widest_panel * scales, half, jnp.nan)
