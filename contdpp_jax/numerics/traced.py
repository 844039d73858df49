"""A user's function as it is at this moment: its program, and the arrays that it reads.

``jit`` knows a function by identity. It would run old code for a closure whose contents have
changed, and could not tell that a closure holds a value being differentiated. So every entry
point traces the user's functions afresh, and passes on only the result.
"""

import hashlib
import itertools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from contdpp_jax.numerics.checks import float_type, is_key, is_traced
from contdpp_jax.numerics.meshes import outside_the_trace
from contdpp_jax.numerics.module import Module, StaticValue, replace, static
from contdpp_jax.numerics.transforms import precise

# Their rules are new Python objects at each trace, so only the function itself is compared.
_CUSTOM_DERIVATIVES = core.primitives.custom_jvp_call_p, core.primitives.custom_vjp_call_p


class _Program:
    """A jaxpr that equals any other with the same operations and inner constants."""

    def __init__(self, jaxpr: core.Jaxpr, source: Any) -> None:
        self.jaxpr = jaxpr
        self.key = (source, _structure(jaxpr))
        self._hash = hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __hash__(self) -> int:
        return self._hash


def _structure(jaxpr: Any) -> tuple:
    """All that decides what a jaxpr computes, as nested tuples. Variables are numbered in order."""
    numbers: dict[Any, int] = {}

    def variable(var: Any) -> tuple:
        if isinstance(var, core.Literal):
            return var.aval, _digest(var.val)
        return var.aval, numbers.setdefault(var, len(numbers))

    def operation(equation: Any) -> tuple:
        params = equation.params
        if equation.primitive in _CUSTOM_DERIVATIVES:
            inner = list(core.jaxprs_in_params(params))
            params = {name: value for name, value in params.items() if hasattr(value, "eqns")}
            params["source"] = [each.debug_info.func_src_info for each in inner]
        variables = map(variable, (*equation.invars, *equation.outvars))
        return equation.primitive, _frozen(params), *variables

    inputs = tuple(map(variable, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(operation, jaxpr.eqns)), tuple(map(variable, jaxpr.outvars))


def _frozen(value: Any) -> Any:
    """A hashable stand-in for a parameter. One that is not understood equals only itself."""
    if hasattr(value, "eqns"):
        return _structure(getattr(value, "jaxpr", value)), _frozen(getattr(value, "consts", ()))
    if isinstance(value, dict):
        return tuple((name, _frozen(item)) for name, item in sorted(value.items()))
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    if isinstance(value, jax.Array | np.ndarray):
        return _digest(value)
    return value if isinstance(value, Hashable) else StaticValue(value)


def _digest(value: Any) -> Any:
    if is_traced(value) or is_key(value):
        return id(value)
    return hashlib.sha256(np.asarray(value).tobytes()).digest()


class Traced(Module):
    """Calls as the function did, for arguments of the shapes that it was traced with."""

    arrays: list[Array]  # The function's own leaves, and all that it closed over.
    program: _Program = static()

    @staticmethod
    def of(function: Callable[..., Any], owner: Any, *examples: Any) -> "Traced":
        """``function(owner, *arguments)``, which gives one array. ``owner`` is any pytree."""
        leaves, layout = jax.tree.flatten(owner)
        moving = [isinstance(leaf, jax.Array | np.ndarray | float) for leaf in leaves]
        own = list(itertools.compress(leaves, moving))

        @precise
        def call(own: list[Any], *arguments: Any) -> Array:
            rest = iter(own)
            whole = [next(rest) if m else leaf for leaf, m in zip(leaves, moving, strict=True)]
            return jnp.asarray(function(jax.tree.unflatten(layout, whole), *arguments)).astype(
                float_type()
            )

        closed = jax.make_jaxpr(call)(own, *examples)
        arrays = [a if isinstance(a, jax.Array) else _to_device(a) for a in (*closed.consts, *own)]
        return Traced(arrays, _Program(closed.jaxpr, getattr(owner, "__code__", type(owner))))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the result."""
        return self.program.jaxpr.outvars[0].aval.shape  # type: ignore[attr-defined]

    def __call__(self, *arguments: Array) -> Array:
        jaxpr = self.program.jaxpr
        consts, own = self.arrays[: len(jaxpr.constvars)], self.arrays[len(jaxpr.constvars) :]
        return jax.core.eval_jaxpr(jaxpr, consts, *own, *arguments)[0]


def _to_device(value: Any) -> Array:
    with outside_the_trace():
        return jnp.asarray(value)


def trace_call(function: Any, name: str, *examples: Any, scalar: bool = True) -> Traced:
    """``function(*arguments)`` as one number, or else as a vector. ``name`` is for errors."""
    if isinstance(function, Traced):
        return function
    shapes = ", ".join(str(example.shape) for example in examples)
    try:
        traced = Traced.of(lambda f, *x: jnp.ravel(jnp.asarray(f(*x))), function, *examples)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"{name} must be a JAX function of single arguments of shape {shapes}, but calling "
            f"it so raised {type(error).__name__}: {str(error).splitlines()[0]} Write it with "
            "jax.numpy, for one point and the kernel's dimension."
        ) from error
    if scalar and traced.shape != (1,):
        raise ValueError(
            f"{name} must be a function that gives one number for arguments of shape {shapes}, "
            f"got {traced.shape[0]} numbers. Sum over the axes."
        )
    return traced


M = TypeVar("M", bound=Module)


def with_fingerprint(module: M, method: Callable[[Any, Array], Array]) -> M:
    """``module``, with a mark in its structure that changes when its elementwise ``method`` does.

    This is for a method that must stay callable on any shape, so that it cannot be ``Traced``.
    """
    abstract = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)), module)
    closed = jax.make_jaxpr(lambda m, x: method(m, x))(abstract, point_like(2))
    held = [_digest(value) for value in closed.consts if not is_traced(value)]
    return replace(module, _stamp=_Stamp(closed.jaxpr, tuple(held)))


@jax.tree_util.register_static
class _Stamp(_Program):
    pass


def point_like(dim: int) -> jax.ShapeDtypeStruct:
    """An example of one point."""
    return jax.ShapeDtypeStruct((dim,), float_type())


def traced_functions(tree: Any) -> list[Traced]:
    """The user's functions in ``tree``."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]
