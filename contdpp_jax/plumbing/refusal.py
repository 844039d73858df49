"""A derivative that does not exist, and that is an error only if a result depends on it.

A ``custom_jvp`` rule that raised would do so even when the caller goes on to stop the gradient. So
the rule here passes the tangent through a linear primitive, which raises only when transposed.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from contdpp_jax.plumbing.transforms import traced_reals


def refuse_if_used(x: Array, sources: Any, message: str) -> Array:
    """Return ``x``, marked as depending on the pytree ``sources`` in a way with no derivative.

    Reverse mode raises ``ValueError(message)`` and forward mode gives NaN, unless the caller goes
    on to stop the gradient of ``x``.
    """
    leaves = traced_reals(sources)
    return _refuse(message, x, leaves) if leaves else x


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(message: str, x: Array, leaves: list[Array]) -> Array:
    return x


@_refuse.defjvp
def _(message: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x = primals[0]
    change = functools.reduce(jnp.add, (t.sum().astype(x.dtype) for t in tangents[1]))
    return x, jnp.broadcast_to(_missing.bind(change, message=message), x.shape)


def _as_nan(tangent: Array, message: str) -> Array:
    """The forward rule of ``_missing``, which turns any tangent but zero into NaN."""
    return jnp.where(tangent == 0, tangent, jnp.nan)


def _transpose(cotangent: Array, tangent: Any, message: str) -> list[Array]:
    raise ValueError(message)


# JAX transposes a linear operation only if its result is used, which no custom rule can tell.
_missing = Primitive("missing_derivative")
_missing.def_impl(_as_nan)
_missing.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(_missing, mlir.lower_fun(_as_nan, multiple_results=False))
batching.defvectorized(_missing)
ad.deflinear2(_missing, _transpose)
