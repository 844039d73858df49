"""Compilation with full-precision products, and control over derivatives."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.checks import is_traced

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def precise(function: F) -> F:
    """Ask for highest precision in every product, which accelerators do not by default."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, wrapped)


def compiled(*static_argnames: str) -> Callable[[F], F]:
    """``jit`` with ``precise`` products."""
    return lambda f: jax.jit(precise(f), static_argnames=static_argnames)  # type: ignore[return-value]


def eagerly(function: Callable[..., T], *args: Any, **static: Any) -> T:
    """Call now if every argument is concrete, even inside someone else's ``jit``.

    The result is then concrete too, and can still size an array or raise an error.
    """
    if is_traced(args):
        return function(*args, **static)
    with jax.core.eval_context():
        return function(*args, **static)


def forbid_derivative(tree: T, message: str) -> T:
    """``tree``, which raises ``ValueError(message)`` if it is differentiated."""
    return _forbid(message, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _forbid(message: str, tree: Any) -> Any:
    return tree


@_forbid.defjvp
def _(message: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(message)


def first_order(tree: T) -> T:
    """``tree``, for use in a derivative rule that cannot itself be differentiated."""
    return forbid_derivative(
        tree,
        "Only first derivatives pass through this decomposition or draw. For second "
        "derivatives take finite differences of jax.grad, as cd.fit does.",
    )


@jax.custom_jvp
def _guard(x: Array) -> Array:
    return x


_guard.defjvp(lambda primals, tangents: (first_order(primals[0]), tangents[0]))


def frozen(x: Array) -> Array:
    """``stop_gradient`` for first-order perturbation theory: a second order raises."""
    return jax.lax.stop_gradient(_guard(x))


def tangent_of(x: Array) -> Array:
    """Zero, with the derivative of ``x``."""
    return x - jax.lax.stop_gradient(x)


def tangent_only(function: Callable[..., Array], *args: Any) -> Array:
    """``tangent_of(function(*args))``, computed only when it is differentiated."""
    return _tangent_only(function, *args)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tangent_only(function: Callable[..., Array], *args: Any) -> Array:
    result = jax.eval_shape(function, *args)
    return jnp.zeros(result.shape, result.dtype)


@_tangent_only.defjvp
def _(function: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    value, tangent = jax.jvp(precise(function), first_order(primals), tangents)
    return jnp.zeros_like(value), tangent


@jax.custom_jvp
def spoil_derivative(x: Array, where: Array) -> Array:
    """``x``, whose derivative is NaN ``where`` it is known to be unreliable."""
    return x


@spoil_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    x, where = primals
    return x, tangents[0] * jnp.where(where, jnp.nan, 1.0).astype(x.dtype)
