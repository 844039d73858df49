"""A thin SVD that asks a GPU for the QR algorithm.

A GPU's default is Jacobi's method, which gives NaN if it does not converge. A TPU refuses the QR
algorithm, even in a branch of ``lax.platform_dependent`` that it would never take. So the choice is
made by the lowering rules of a primitive.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from contdpp_jax.plumbing.devices import on_gpu


def svd(matrix: Array) -> tuple[Array, ...]:
    """Return U, the singular values and Vᴴ. It has no derivative."""
    return tuple(svd_p.bind(matrix))


def _by(algorithm: Any, matrix: Array) -> tuple[Array, ...]:
    return tuple(lax.linalg.svd(matrix, full_matrices=False, algorithm=algorithm))


def _shapes(matrix: Any) -> list[Any]:
    *batch, rows, columns = matrix.shape
    rank, real = min(rows, columns), jnp.finfo(matrix.dtype).dtype
    parts = ((rows, rank), matrix.dtype), ((rank,), real), ((rank, columns), matrix.dtype)
    return [jax.core.ShapedArray((*batch, *shape), dtype) for shape, dtype in parts]


def _batched(matrices: Any, axes: Any) -> tuple[Any, tuple[int, ...]]:
    return svd(jnp.moveaxis(matrices[0], axes[0], 0)), (0, 0, 0)


svd_p = Primitive("thin_svd")
svd_p.multiple_results = True
svd_p.def_impl(lambda matrix: _by(lax.linalg.SvdAlgorithm.QR if on_gpu() else None, matrix))
svd_p.def_abstract_eval(_shapes)
batching.primitive_batchers[svd_p] = _batched
for _platform, _algorithm in ((None, None), ("gpu", lax.linalg.SvdAlgorithm.QR)):
    mlir.register_lowering(svd_p, mlir.lower_fun(functools.partial(_by, _algorithm)), _platform)
