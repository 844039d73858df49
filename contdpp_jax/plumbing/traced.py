"""A snapshot of a user's function as it is now: its program, and the arrays that it reads.

``jit`` knows a function by identity. It would run old code for a closure whose contents have
changed, and could not tell that a closure holds a value being differentiated. So every entry point
traces the user's functions afresh, and passes on only the resulting ``Traced``.

The arrays of a ``Traced`` are pytree leaves. Its program is static, and is compared by structure.
The Python numbers that it reads become a leaf too. So new values reuse a compilation, and only new
operations cause another.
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

from contdpp_jax.plumbing.checks import float_type, is_key, is_traced
from contdpp_jax.plumbing.meshes import outside_the_trace
from contdpp_jax.plumbing.module import Module, StaticValue, replace, static
from contdpp_jax.plumbing.transforms import forget_compiled, precise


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
    # The derivative rules of these primitives are new Python objects at each trace. So only the
    # function itself is compared, with its location in the source.
    custom_derivatives = core.primitives.custom_jvp_call_p, core.primitives.custom_vjp_call_p
    numbers: dict[Any, int] = {}

    def variable(var: Any) -> tuple:
        if isinstance(var, core.Literal):
            return var.aval, _digest(var.val)
        return var.aval, numbers.setdefault(var, len(numbers))

    def operation(equation: Any) -> tuple:
        params = equation.params
        if equation.primitive in custom_derivatives:
            inner = list(core.jaxprs_in_params(params))
            params = {name: value for name, value in params.items() if hasattr(value, "eqns")}
            params["source"] = [each.debug_info.func_src_info for each in inner]
        variables = map(variable, (*equation.invars, *equation.outvars))
        return equation.primitive, _hashable(params), *variables

    inputs = tuple(map(variable, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(operation, jaxpr.eqns)), tuple(map(variable, jaxpr.outvars))


def _hashable(value: Any) -> Any:
    """Return a hashable stand-in for a parameter of an operation.

    An unhashable value of an unknown type is wrapped so that it equals only itself.
    """
    if hasattr(value, "eqns"):
        return _structure(getattr(value, "jaxpr", value)), _hashable(getattr(value, "consts", ()))
    if isinstance(value, dict):
        return tuple((name, _hashable(item)) for name, item in sorted(value.items()))
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    if isinstance(value, jax.Array | np.ndarray):
        return _digest(value)
    return value if isinstance(value, Hashable) else StaticValue(value)


def _digest(value: Any) -> Any:
    """Return a hash of an array's contents, or the identity of a tracer or a PRNG key."""
    if is_traced(value) or is_key(value):
        return id(value)
    return hashlib.sha256(np.asarray(value).tobytes()).digest()


class Traced(Module):
    """A traced function, which can be called on arguments of the shapes that it was traced with.

    Attributes:
        arrays: The arrays that the function closed over, then its owner's array leaves, and last
            a vector of the numbers in its code.
        program: Its operations.
        closed_over: How many of the arrays it closed over.
    """

    arrays: list[Array]
    program: _Program = static()
    closed_over: int = static()

    @staticmethod
    def of(function: Callable[..., Any], owner: Any, *examples: Any) -> "Traced":
        """Trace ``function(owner, *arguments)``, which must give one array.

        Args:
            function: The function to trace. Its result is cast to the default float type.
            owner: Any pytree. Its array and float leaves become inputs of the program, and its
                other leaves are fixed in it.
            *examples: The shapes and types of the arguments.
        """
        leaves, layout = jax.tree.flatten(owner)
        is_input = [isinstance(leaf, jax.Array | np.ndarray | float) for leaf in leaves]
        inputs = list(itertools.compress(leaves, is_input))

        @precise
        def call(inputs: list[Any], *arguments: Any) -> Array:
            rest = iter(inputs)
            whole = [next(rest) if m else leaf for leaf, m in zip(leaves, is_input, strict=True)]
            result = function(jax.tree.unflatten(layout, whole), *arguments)
            return jnp.asarray(result).astype(float_type())

        closed = jax.make_jaxpr(call)(inputs, *examples)
        jaxpr, numbers = _without_numbers(closed.jaxpr)
        values = (*closed.consts, *inputs, numbers)
        arrays = [a if isinstance(a, jax.Array) else _to_device(a) for a in values]
        program = _Program(jaxpr, getattr(owner, "__code__", type(owner)))
        return Traced(arrays, _remembered(program), len(closed.consts))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the function's result."""
        return self.program.jaxpr.outvars[0].aval.shape  # type: ignore[attr-defined]

    def __call__(self, *arguments: Array) -> Array:
        consts, inputs = self.arrays[: self.closed_over], self.arrays[self.closed_over : -1]
        return jax.core.eval_jaxpr(
            self.program.jaxpr, consts, *inputs, *arguments, *self.arrays[-1]
        )[0]


def _without_numbers(jaxpr: Any) -> tuple[Any, np.ndarray]:
    """Make the finite floats in a jaxpr's operations its last inputs. Return it, and them."""
    numbers: dict[Any, Any] = {}

    def as_input(atom: Any) -> Any:
        is_float = isinstance(atom, core.Literal) and getattr(atom.aval, "dtype", 0) == float_type()
        if not (is_float and not atom.aval.shape and np.isfinite(atom.val)):
            return atom
        numbers[variable := core.Var(atom.aval)] = atom.val
        return variable

    equations = [e.replace(invars=list(map(as_input, e.invars))) for e in jaxpr.eqns]
    names = jaxpr.debug_info.with_unknown_names()
    changed = jaxpr.replace(invars=[*jaxpr.invars, *numbers], eqns=equations, debug_info=names)
    return changed, np.array(list(numbers.values()), float_type())


_SEEN: set[_Program] = set()


def _remembered(program: _Program) -> _Program:
    """Return ``program``, and drop the library's compiled code once it has served many of them.

    Each compiled program maps memory, and Linux ends a process that has 65,530 mappings.
    """
    most_programs = 48
    if program not in _SEEN and len(_SEEN) >= most_programs:
        _SEEN.clear()
        forget_compiled()
    _SEEN.add(program)
    return program


def _to_device(value: Any) -> Array:
    with outside_the_trace():
        return jnp.asarray(value)


def trace_call(function: Any, name: str, *examples: Any, scalar: bool = True) -> Traced:
    """Trace a user's ``function`` on arguments like ``examples``, with its result flattened.

    A function that is ``Traced`` already is returned as it is.

    Raises:
        ValueError: If it cannot be traced, or if ``scalar`` is set and it gives other than one
            number. The message calls the function ``name``.
    """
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
    """Return ``module``, with a fingerprint of its elementwise ``method`` in its structure.

    ``jit`` then compiles again when the method's operations or constants change. This is for a
    method that must stay callable on any shape, and so cannot be replaced by a ``Traced``.
    """
    abstract = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)), module)
    closed = jax.make_jaxpr(lambda m, x: method(m, x))(abstract, point_like(2))
    digests = [_digest(value) for value in closed.consts if not is_traced(value)]
    return replace(module, _stamp=_Fingerprint(closed.jaxpr, tuple(digests)))


@jax.tree_util.register_static
class _Fingerprint(_Program):
    """A program as a pytree with no leaves, which is only compared and never run."""


def point_like(dim: int) -> jax.ShapeDtypeStruct:
    """Return the shape and type of one point, as an example argument for tracing."""
    return jax.ShapeDtypeStruct((dim,), float_type())


def traced_functions(tree: Any) -> list[Traced]:
    """Return every ``Traced`` function in ``tree``."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]
