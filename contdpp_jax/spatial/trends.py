"""Users' functions of position, called from a window's local coordinates."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.checks import is_traced
from contdpp_jax.numerics.module import Held, Module, static
from contdpp_jax.numerics.traced import Traced, point_like, trace_call
from contdpp_jax.numerics.transforms import lenient
from contdpp_jax.windows.site import Site

_COMPARED = 4  # Points at which a call on all of them is checked against single calls.


class LogLinear(Module):
    """The trend exp(Σ β (z(x) - centre)) of a fit with covariates z."""

    _holds_functions = True

    coefficients: Array
    centres: Array
    covariates: tuple[Callable[[Any], Any], ...]

    def __call__(self, x: Any) -> Any:
        xp: Any = jnp if is_traced((x, self)) else np
        values = xp.stack([xp.reshape(xp.asarray(z(x), float), ()) for z in self.covariates])
        return xp.exp((values - xp.asarray(self.centres)) @ xp.asarray(self.coefficients))


class Field(Module):
    """A function as it is now."""

    site: Site = static()

    @staticmethod
    def of(function: Any, site: Site, name: str) -> "Field":
        """Compiled if JAX can trace it, and else called back on the host."""
        if not callable(function):
            raise ValueError(
                f"{name} must be a function of one point, got {type(function).__name__}. For "
                "values on a grid, pass a scipy.interpolate.RegularGridInterpolator."
            )
        try:
            return _Compiled(site, lenient(trace_call)(function, name, point_like(site.dim)))
        except ValueError as error:
            if error.__cause__ is None:
                raise
        leaves, layout = jax.tree.flatten(function)
        held = [leaf if isinstance(leaf, Array) else Held(leaf) for leaf in leaves]
        if not is_traced(held):
            on_host(function, site.mapped(site.region.survey.inside[:1]), name)
        return _CalledBack(site, held, layout, name)

    @abc.abstractmethod
    def __call__(self, u: Array) -> Array:
        """At ``(n, d)`` local points."""

    def within(self, u: Array, inside: Array) -> Array:
        """At ``(..., d)`` points. It may be undefined outside, so it is asked only ``inside``."""
        somewhere = self.site.region.survey.inside[:1].astype(u.dtype)
        flat = jnp.where(inside.reshape(-1, 1), u.reshape(-1, u.shape[-1]), somewhere)
        return self(flat).reshape(inside.shape)


class _Compiled(Field):
    function: Traced

    def __call__(self, u: Array) -> Array:
        x, each = self.site.mapped(u), lenient(jax.vmap(lambda x: self.function(x)[0]))
        if not self.site.is_far:
            return each(x)
        # The map's coordinates are rounded coarsely. One linear step gets back to the true point.
        lost = (u - self.site.local(jax.lax.optimization_barrier(x))) * self.site.unit
        value, change = jax.jvp(each, (x,), (lost,))
        return value + jnp.where(jnp.abs(change) < jnp.abs(value), change, 0)


class _CalledBack(Field):
    leaves: list[Any]
    layout: Any = static()
    name: str = static()

    def __call__(self, u: Array) -> Array:
        def call(leaves: list[Any], u: Array) -> np.ndarray:
            own = [leaf.value if isinstance(leaf, Held) else np.asarray(leaf) for leaf in leaves]
            x = self.site.mapped(np.asarray(u))
            return on_host(jax.tree.unflatten(self.layout, own), x, self.name).astype(u.dtype)

        result = jax.ShapeDtypeStruct(u.shape[:1], u.dtype)
        return jax.pure_callback(call, result, self.leaves, u, vmap_method="sequential")


def on_host(function: Any, x: np.ndarray, name: str) -> np.ndarray:
    """Any ``function`` of one point at each row of ``x``: in one call, if that gives the same."""
    if isinstance(function, LogLinear):
        values = np.stack([on_host(z, x, name) for z in function.covariates], 1)
        return np.exp((values - np.asarray(function.centres)) @ np.asarray(function.coefficients))

    def one(point: np.ndarray) -> float:
        try:
            return np.asarray(function(point), float).item()
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"{name} must give one number for a point of shape {point.shape}, but at "
                f"{point.tolist()} it raised {type(error).__name__}: {error}"
            ) from error

    some = np.linspace(0, len(x) - 1, min(_COMPARED, len(x))).astype(int)
    singly = [one(x[i]) for i in some]
    for whole in (x, x.T) if len(x) > _COMPARED else ():
        try:
            values = np.asarray(function(whole), float).reshape(len(x))
        except Exception:  # It takes single points alone, as it may.
            continue
        if np.allclose(values[some], singly, rtol=1e-6, atol=0, equal_nan=True):
            return values
    return np.fromiter(map(one, x), float, len(x))
