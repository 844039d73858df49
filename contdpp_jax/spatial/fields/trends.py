"""Evaluate a user's trend or covariate, which is only ever called at points of the window.

A ``Field`` gives one interface to four kinds of function: one that JAX can trace, a ``Raster``, the
``LogLinear`` trend of a fit, and one that must run on the host. Throughout, x is a point in the
map's coordinates, and u is the same point in the window's local ones.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.plumbing.checks import array_module, as_float, epsilon, is_traced
from contdpp_jax.plumbing.module import Module, StaticValue, static
from contdpp_jax.plumbing.traced import Traced, point_like, trace_call
from contdpp_jax.plumbing.transforms import allow_promotion, call_unoptimised, compiled, eagerly
from contdpp_jax.reading.systems import agreed
from contdpp_jax.reading.times import recounted
from contdpp_jax.spatial.fields.host import on_host
from contdpp_jax.spatial.fields.places import Borders, Places
from contdpp_jax.spatial.fields.raster import Raster, header_of, looked_up
from contdpp_jax.windows.region import on_device, rounding
from contdpp_jax.windows.shapes import Outline
from contdpp_jax.windows.site import Site, place_name


class LogLinear(Module):
    """The trend exp(Σ β (z(x) - centre)) of a fit with covariates z, as a function of one point."""

    _holds_functions = True

    coefficients: Array
    centres: Array
    covariates: tuple[Callable[[Any], Any], ...]

    def __call__(self, x: Any) -> Any:
        xp = array_module(x, self)
        values = xp.stack([xp.reshape(xp.asarray(z(x), float), ()) for z in self.covariates])
        return xp.exp((values - xp.asarray(self.centres)) @ xp.asarray(self.coefficients))


class Field(Module):
    """A snapshot of a trend or a covariate, on the window that ``site`` describes."""

    site: Site = static()

    @staticmethod
    def of(function: Any, site: Site, name: str) -> "Field":
        """Wrap ``function``, compiled if JAX can trace it and else called on the host.

        ``name`` is what error messages call the function.
        """
        if not callable(function):
            raise ValueError(
                f"{name} must be a function of one point, got {type(function).__name__}. For "
                "values on a grid, pass cd.spatial.Raster(values, low, high)."
            )
        if isinstance(function, Raster):
            return _Gridded.of_raster(function, site, name)
        if isinstance(function, LogLinear):
            parts = [Field.of(covariate, site, name) for covariate in function.covariates]
            return _LogLinear(site, function.coefficients, function.centres, parts)
        try:
            traced = allow_promotion(trace_call)(function, name, point_like(site.dim))
            return _Compiled(site, traced)
        except Exception as error:  # NumPy code fails on a tracer in any number of ways.
            # A ValueError with no cause is the library's own complaint about the function.
            if isinstance(error, ValueError) and error.__cause__ is None:
                raise
        leaves, layout = jax.tree.flatten(function)
        held = [leaf if isinstance(leaf, Array) else StaticValue(leaf) for leaf in leaves]
        return _OnHost(site, held, layout, name)

    def grids(self) -> tuple[Borders | None, ...]:
        """Return the grid of each raster in this field, and None for any function."""
        return (None,)

    @abc.abstractmethod
    def at(self, places: Places) -> Any:
        """Return the ``(n,)`` values at concrete points, as a JAX or a NumPy array."""

    def within(self, u: Array, inside: Array, x: Array | None = None) -> Array:
        """Return the ``(...)`` values at ``(..., d)`` local points ``u``, which may be traced.

        Only the values that are flagged as ``inside`` mean anything. ``x`` holds the same points in
        the map's coordinates, if that is how the user gave them.
        """
        flat: Any = [a if a is None else a.reshape(-1, self.site.dim) for a in (u, x)]
        inside = inside.reshape(-1) & jnp.isfinite(flat[0]).all(1)
        return self._within(flat[0], inside, flat[1]).reshape(u.shape[:-1])

    @abc.abstractmethod
    def _within(self, u: Any, inside: Array, x: Any) -> Array:
        """Do the work of ``within``, for ``(n, d)`` points."""


class _Compiled(Field):
    """A function that JAX can trace."""

    function: Traced

    def at(self, places: Places) -> Array:
        at_once = 2**16  # The most points in one call, since the function may be a large network.

        def evaluate(function: Traced, points: tuple[Array, Array]) -> Array:
            options = {"is_far": self.site.is_far}
            return with_progress(_evaluated, function, points, at_once, "point", **options)

        return eagerly(evaluate, self.function, places.rounded())

    def _within(self, u: Any, inside: Array, x: Any) -> Array:
        core = self.site.region.shrunk(self.site.slack(epsilon()))
        return _compiled_within(self, on_device(core.outline()), u, inside, x)


@compiled("is_far")
def _evaluated(function: Traced, points: tuple[Array, Array], is_far: bool) -> Array:
    """Evaluate ``function`` at x + lost, where ``points`` is the pair (x, lost).

    Far from the origin x is rounded coarsely, and one linear step corrects for what was lost.
    """
    x, lost = points
    each = allow_promotion(jax.vmap(lambda x: function(x)[0]))
    if not is_far:
        return each(x)
    value, change = jax.jvp(each, (x,), (lost,))
    return value + jnp.where(jnp.abs(change) < jnp.abs(value), change, 0)


@compiled()
def _compiled_within(field: _Compiled, core: Outline, u: Array, inside: Array, x: Any) -> Array:
    """Evaluate a field at local points, after moving them into ``core``.

    ``core`` is the window shrunk by the rounding error, so no rounded point can fall outside.
    """
    units = field.site.units
    in_core = core.pulled(jnp.where(inside[:, None], u, 0))
    rounded = units.restored(in_core)
    rounded = rounded if x is None else jnp.where((in_core == u).all(1, keepdims=True), x, rounded)
    lost = (u - units.standard(lax.optimization_barrier(rounded))) * units.unit
    lost = jnp.where(inside[:, None], lost, 0)
    return _evaluated(field.function, (rounded, lost), is_far=field.site.is_far)


class _Gridded(Field):
    """A raster, which is looked up in local coordinates and so keeps its cells in float32."""

    values: Array
    grid: Borders = static()

    @staticmethod
    def of_raster(raster: Raster, site: Site, name: str) -> "_Gridded":
        """Convert a raster to local coordinates, and check that it suits and covers the window."""
        header = header_of(raster)
        ends = np.array([raster.low, raster.high])
        agreed(header.system, site.header.system, name)
        if raster.values.ndim != site.dim:
            raise ValueError(
                f"{name} is a raster in {raster.values.ndim}-d, but the window is in {site.dim}-d."
            )
        if header.time_unit and site.header.time_unit:
            ends = recounted(ends, header.time_unit, site.header.time_unit)
        low, high = site.units.standard(ends)
        halves = site.region.sides / 2 - site.slack(float(np.finfo(float).eps)) / 2
        if (low > -halves).any() or (high < halves).any():
            corners = site.units.restored(np.outer([-0.5, 0.5], site.region.sides))
            raise ValueError(
                f"{name} covers {' to '.join(map(place_name, ends))}, and the window reaches from "
                f"{' to '.join(map(place_name, corners))}. Give the outer corners of the grid, "
                "and not the centres of its corner cells, or shrink the window."
            )
        grid = zip(low.tolist(), high.tolist(), raster.values.shape, strict=True)
        return _Gridded(site, raster.values, tuple(grid))

    def grids(self) -> tuple[Borders | None, ...]:
        return (self.grid,)

    def at(self, places: Places) -> Any:
        borders = self._borders(self.site.slack(float(np.finfo(float).eps)))
        return looked_up(self.values, borders, self.site.units.standard(places.exact))

    def _within(self, u: Any, inside: Array, x: Any) -> Array:
        depth = rounding(epsilon())
        core, borders = on_device((self.site.region.shrunk(depth).outline(), self._borders(depth)))
        return _gridded_within(self.values, borders, core, u, inside)

    def _borders(self, depth: float) -> list[np.ndarray]:
        """Return the cells' borders on each axis, lowered by a quarter of the rounding ``depth``.

        A point on a border then stays in the upper cell when it is rounded.
        """
        return [np.linspace(low, high, count + 1) - depth / 4 for low, high, count in self.grid]


@compiled()
def _gridded_within(values: Array, borders: Any, core: Outline, u: Array, inside: Array) -> Array:
    return looked_up(values, borders, core.pulled(jnp.where(inside[:, None], u, 0)))


class _LogLinear(Field):
    """A ``LogLinear`` trend, with a field in ``parts`` for each covariate."""

    coefficients: Array
    centres: Array
    parts: list[Field]

    def grids(self) -> tuple[Borders | None, ...]:
        return grids_of(self.parts)

    def at(self, places: Places) -> Array:
        return self._joined([part.at(places) for part in self.parts])

    def _within(self, u: Any, inside: Array, x: Any) -> Array:
        return self._joined([part._within(u, inside, x) for part in self.parts])

    def _joined(self, columns: list[Any]) -> Array:
        """Return the trend, given the ``(n,)`` values of each covariate."""
        columns = [as_float(column, "covariate") for column in columns]
        return call_unoptimised(_exponential, True, columns, self.centres, self.coefficients)


@compiled()
def _exponential(columns: list[Array], centres: Array, coefficients: Array) -> Array:
    return jnp.exp(coefficients @ (jnp.stack(columns) - centres[:, None]))


def grids_of(fields: Any) -> tuple[Borders | None, ...]:
    """Return the distinct ``grids`` of ``fields``."""
    return tuple(dict.fromkeys(grid for field in fields for grid in field.grids()))


class _OnHost(Field):
    """A function that JAX cannot trace. Only traced points or leaves need a callback."""

    leaves: list[Any]
    layout: Any = static()
    name: str = static()

    def at(self, places: Places) -> Any:
        if not is_traced(self.leaves):
            return on_host(self._function(self.leaves), places.exact, self.name)
        u = as_float(self.site.units.standard(places.x), "x")
        return self._within(u, jnp.ones(len(u), bool), None)

    def _within(self, u: Any, inside: Array, x: Any) -> Array:
        def call(leaves: list[Any], u: Any, inside: Any, x: Any) -> np.ndarray:
            values = np.ones(len(u), u.dtype)
            inside = np.asarray(inside)
            x = self.site.units.restored(np.asarray(u)) if x is None else np.asarray(x, float)
            places = Places(self.site, x[inside])
            values[inside] = on_host(self._function(leaves), places.exact, self.name)
            return values

        def call_back(leaves: list[Any], u: Any, *rest: Any) -> np.ndarray:
            try:
                return call(leaves, u, *rest)
            except ValueError:
                # JAX would bury this in an error of its own, so a traced call gives NaN instead.
                return np.full(len(u), np.nan, u.dtype)

        arguments = self.leaves, u, inside, x
        if not is_traced(arguments):
            return as_float(call(*arguments), self.name)
        result = jax.ShapeDtypeStruct(u.shape[:1], u.dtype)
        return jax.pure_callback(call_back, result, *arguments, vmap_method="sequential")

    def _function(self, leaves: list[Any]) -> Any:
        """Rebuild the user's function from its pytree leaves, with its arrays in NumPy."""
        host_leaves = [
            leaf.value if isinstance(leaf, StaticValue) else np.asarray(leaf) for leaf in leaves
        ]
        return jax.tree.unflatten(self.layout, host_leaves)
