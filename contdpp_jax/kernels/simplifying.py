"""Rewriting a composed kernel as one of the families that have a spectrum, where it equals one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels import quality as qualities
from contdpp_jax.kernels import similarity as similarities
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.base import Quality, header_attribute
from contdpp_jax.kernels.separable import has_spectrum
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.similarities.composed import Multiple, OnColumns, Product
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import eagerly

# On an axis that several factors of such a family share, scale^-power adds up.
_POWERS = {similarities.Gaussian: 2, similarities.Laplacian: 1, similarities.Cauchy: None}
_FIELDS: dict[Any, tuple[str, str]] = {
    qualities.Uniform: ("low", "high"),
    **dict.fromkeys((qualities.Gaussian, qualities.Laplacian, qualities.Cauchy), ("loc", "scale")),
}

_Factor = tuple[Any, list[int]]  # A similarity, and the columns that it sees.


def simplified(kernel: Kernel) -> Kernel:
    """Return an equal kernel that has a spectrum, or else the checked ``kernel`` itself.

    Multiples go into the amplitude, and factors of one family become that family on all the axes.
    """
    if has_spectrum(kernel):
        return kernel
    quality = _one_quality(kernel.quality)
    multiples, factors = _taken_apart(kernel.similarity, list(range(kernel.dim)))
    new = replace(kernel, quality=quality, similarity=_one_similarity(factors, kernel.dim))
    if not has_spectrum(new):
        return kernel
    for multiple in multiples:
        new = replace(
            new, log_amplitude=eagerly(lambda a, c: a + jnp.log(c), new.log_amplitude, multiple)
        )
    return new


def _taken_apart(similarity: Similarity, columns: list[int]) -> tuple[list[Array], list[_Factor]]:
    """Return the multiples and the factors whose product is ``similarity`` on these columns."""
    if isinstance(similarity, OnColumns):
        return _taken_apart(similarity.similarity, [columns[i] for i in similarity.columns])
    if isinstance(similarity, Multiple):
        multiples, factors = _taken_apart(similarity.similarity, columns)
        return [similarity.multiple, *multiples], factors
    if isinstance(similarity, Product):
        parts = [_taken_apart(factor, columns) for factor in similarity.factors]
        return [c for part in parts for c in part[0]], [f for part in parts for f in part[1]]
    return [], [(similarity, columns)]


def _one_similarity(factors: list[_Factor], dim: int) -> Similarity | None:
    first, columns = factors[0]
    if len(factors) == 1 and columns == list(range(dim)):
        return first
    if type(first) not in _POWERS or not _are_alike([factor for factor, _ in factors]):
        return None
    power = _POWERS[type(first)]
    uses = np.bincount([i for _, columns in factors for i in columns], minlength=dim)
    if uses.min() == 0 or (power is None and uses.max() > 1):
        return None

    def scale(*scales: Array) -> Array:
        total = jnp.zeros(dim)
        for own, (_, columns) in zip(scales, factors, strict=True):
            total = total.at[np.array(columns)].add(own ** -(power or 1))
        return total ** (-1 / (power or 1))

    return replace(first, scale=eagerly(scale, *(factor.scale for factor, _ in factors)))


def _one_quality(quality: Quality) -> Quality:
    if not isinstance(quality, qualities.Product):
        return quality
    factors = [_one_quality(factor) for factor in quality.factors]
    if type(factors[0]) not in _FIELDS or not _are_alike(factors):
        return quality

    def joined(*values: Array) -> Array:
        pairs = zip(values, factors, strict=True)
        return jnp.concatenate([jnp.broadcast_to(value, (f.dim,)) for value, f in pairs])

    fields = _FIELDS[type(factors[0])]
    new = type(factors[0])(*(eagerly(joined, *(vars(f)[name] for f in factors)) for name in fields))
    return replace(new, **header_attribute(quality._header))


def _are_alike(parts: list[Any]) -> bool:
    """Whether all are of one family, with no full covariance."""
    return all(type(p) is type(parts[0]) and getattr(p, "cov", None) is None for p in parts)
