"""Compilation with full-precision products, and control over derivatives.

The first half of this file decides how a function is compiled and when it runs. ``compiled`` is the
library's ``jax.jit``. The second half has functions that keep a value as it is, but stop, forbid or
replace its derivative.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from contdpp_jax.plumbing.checks import is_key, is_traced
from contdpp_jax.plumbing.devices import on_cpu
from contdpp_jax.plumbing.meshes import as_constants, on_any_mesh, outside_the_trace
from contdpp_jax.plumbing.runtime_checks import (
    is_inside_checked,
    with_runtime_check,
    without_runtime_checks,
)

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_COMPILED: weakref.WeakSet[Any] = weakref.WeakSet()

# Options for XLA's CPU compiler. This one gives plainer code, which compiles sooner.
_PLAIN = {"xla_cpu_use_fusion_emitters": False}
# These also turn off optimisation, for work that takes less time than its compilation.
_BRIEF = {"xla_backend_optimization_level": 0, **_PLAIN}


def precise(function: F) -> F:
    """Ask for highest precision in every product, which accelerators do not by default."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, wrapped)


def allow_promotion(function: F) -> F:
    """Let ``function`` promote types and ranks implicitly, whatever the user's JAX settings.

    Calls into Optax need this.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return cast(F, wrapped)


def compiled(*static_argnames: str) -> Callable[[F], F]:
    """Return a decorator like ``jax.jit``, with the named arguments static.

    The function gets ``precise`` products, and works on a caller's mesh. Checks inside it are not
    reported by ``checked``, since inner code may meet NaN on purpose.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def inner(*args: Any, **kwargs: Any) -> Any:
            with without_runtime_checks():
                return on_any_mesh(precise(function), *args, **kwargs)

        _COMPILED.add(jitted := jax.jit(inner, static_argnames=static_argnames))
        return cast(F, jitted)

    return decorate


def forget_compiled() -> None:
    """Free the programs of every ``compiled`` function. A user's own are left alone."""
    for function in list(_COMPILED):
        function.clear_cache()
    _with_options.cache_clear()


def eagerly(function: Callable[..., T], *args: Any, **static: Any) -> T:
    """Call ``function`` at once if all of ``args`` are concrete, even inside a caller's ``jit``.

    The result is then concrete too, and can still size an array or raise an error.
    """
    if is_traced(args):
        return function(*args, **static)
    with outside_the_trace():
        result = function(*args, **static)
    return as_constants(result)


def call_unoptimised(function: Any, is_small: bool, *args: Any, **static: Any) -> Any:
    """Call a ``compiled`` function ``eagerly``, and unoptimised if its work ``is_small``.

    This is for a function that sets something up, where compiling is nearly all of the cost.
    Optimisation is skipped only for concrete arguments on a CPU.
    """
    if is_small and not is_traced(args) and on_cpu():
        function = _with_options(function, tuple(static), None, *_BRIEF.items())
    return eagerly(function, *args, **static)


def on_one_core(
    function: Any, is_plain: bool, donated: str | None, *args: Any, **static: Any
) -> Any:
    """Call a ``compiled`` function from one of several threads, which fill the cores already.

    On an accelerator this is a plain call.

    Args:
        function: The compiled function.
        is_plain: Whether to use code that compiles faster and may run slower.
        donated: The name of an argument to update in place, which must not be used again, or None.
        *args: The function's traced arguments.
        **static: Its static arguments.
    """
    if on_cpu():
        # This stops XLA from splitting an operation over the cores.
        unsplit = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
        options = unsplit | _PLAIN if is_plain else unsplit | {"xla_cpu_prefer_vector_width": 512}
        function = _with_options(function, tuple(static), donated, *options.items())
    return function(*args, **static)


@functools.cache
def _with_options(
    function: Any, static: tuple[str, ...], donated: str | None, *wanted: tuple[str, Any]
) -> Any:
    """Jit a ``compiled`` function again, with those of the ``wanted`` options that XLA knows."""
    options = {name: value for name, value in wanted if _is_known(name, value)}
    jitted = jax.jit(
        function.__wrapped__,
        static_argnames=static,
        donate_argnames=donated,
        compiler_options=options,
    )
    _COMPILED.add(jitted)
    return jitted


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this version of XLA has the option."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cached_by_types(inspect: F) -> F:
    """Cache ``inspect(function, *args, **static)`` by the shapes and types of ``args``.

    ``inspect`` is given a ``jax.ShapeDtypeStruct`` in place of each array.
    """

    @functools.lru_cache(maxsize=128)
    def cached(function: Any, layout: Any, types: tuple, *static: tuple[str, Any]) -> Any:
        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
        return inspect(function, *jax.tree.unflatten(layout, shapes), **dict(static))

    @functools.wraps(inspect)
    def wrapped(function: Any, *args: Any, **static: Any) -> Any:
        leaves, layout = jax.tree.flatten(args)
        return cached(function, layout, tuple(map(jax.typeof, leaves)), *static.items())

    return cast(F, wrapped)


@jax.custom_jvp
def materialised(x: Array) -> Array:
    """Return ``x``, in a way that makes XLA write it to memory on a CPU.

    There XLA fuses cheap steps into each loop that reads them, across ``optimization_barrier`` too,
    and then neither shares nor vectorises them. But it never fuses across a loop, so ``x`` passes
    through one that XLA cannot tell is empty. On an accelerator that loop would only make the host
    wait, so it is left out.
    """
    if not on_cpu():
        return x
    never = lax.optimization_barrier(jnp.bool_(False))
    return lax.while_loop(
        lambda s: s[0], lambda s: (~s[0], ~s[1] if x.dtype == bool else -s[1]), (never, x)
    )[1]


materialised.defjvp(lambda primals, tangents: (materialised(primals[0]), tangents[0]))


def detached(tree: T) -> T:
    """Apply ``stop_gradient`` to ``tree``, at no cost if it is concrete."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def forbid_derivative(tree: T, message: str) -> T:
    """Return ``tree``, such that differentiating it raises ``ValueError(message)``."""
    return _forbid(message, tree) if is_traced(tree) else tree


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _forbid(message: str, tree: Any) -> Any:
    return tree


@_forbid.defjvp
def _(message: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(message)


def first_order(tree: T) -> T:
    """Guard the primals of a derivative rule, so that differentiating the rule raises an error."""
    guarded = forbid_derivative(
        tree,
        "Only first derivatives pass through this decomposition or draw. For second "
        "derivatives take finite differences of jax.grad, as cd.fit does.",
    )
    # ``scan`` can drop a custom rule. This identity has no derivative, so it still raises.
    return jax.tree.map(lambda a: jnp.nextafter(a, a) if is_real(a) else a, guarded)


def is_real(leaf: Any) -> bool:
    """Whether a leaf is of a floating-point type."""
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)


def traced_reals(tree: Any) -> list[Array]:
    """The leaves through which a derivative might pass."""
    return [leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf) and is_real(leaf)]


@jax.custom_jvp
def once_differentiable(x: Array) -> Array:
    """Return ``x``, such that a first derivative passes through it and a second one raises."""
    return x


once_differentiable.defjvp(lambda primals, tangents: (first_order(primals[0]), tangents[0]))


def stop_first_gradient(x: Array) -> Array:
    """Apply ``stop_gradient``, but raise an error if a second derivative is taken.

    This is for first-order perturbation theory, whose second derivative would be silently wrong.
    """
    return jax.lax.stop_gradient(once_differentiable(x))


def tangent_of(x: Array) -> Array:
    """Return zeros that have the derivative of ``x``."""
    return x - jax.lax.stop_gradient(x)


def _batched_zero(tree: Any) -> Array:
    """Return a scalar that depends on every leaf of ``tree``, and is always False.

    Under ``vmap`` it is batched whenever ``tree`` is. A custom rule adds it to its value, since
    ``vmap`` needs the value and the tangent to be batched alike.
    """
    leaves = [leaf for leaf in jax.tree.leaves(tree) if not is_key(leaf)]
    firsts = [jnp.ravel(leaf)[0].astype(bool) for leaf in leaves if jnp.size(leaf)]
    return functools.reduce(jnp.logical_and, firsts, jnp.bool_(False))


def tangent_only(function: Callable[..., Array], *args: Any) -> Array:
    """Return ``tangent_of(function(*args))``, running ``function`` only when differentiated."""
    return _tangent_only(function, *args)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tangent_only(function: Callable[..., Array], *args: Any) -> Array:
    result = jax.eval_shape(function, *args)
    return jnp.full(result.shape, _batched_zero(args), result.dtype)


@functools.partial(_tangent_only.defjvp, symbolic_zeros=True)
def _(function: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    value, tangent = jax.jvp(*moving_part(function, first_order(primals), tangents))
    return jnp.full_like(value, _batched_zero(primals)), tangent


def moving_part(
    function: Callable[..., Any], primals: Any, tangents: Any
) -> tuple[Any, list, list]:
    """Restrict a function to the leaves of ``primals`` that have a real, non-symbolic tangent.

    The other leaves are held fixed, since they may refuse a derivative.

    Returns:
        The restricted function, its primals and its tangents, ready for ``jax.jvp``.
    """
    leaves, layout = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [i for i, t in enumerate(changes) if not isinstance(t, SymbolicZero) and is_real(t)]

    def of_moving(*moved: Array) -> Any:
        new = dict(zip(moving, moved, strict=True))
        all_leaves = [new.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(layout, all_leaves))

    return precise(of_moving), [leaves[i] for i in moving], [changes[i] for i in moving]


def nan_derivative(x: Array, where: Array, message: str | None = None) -> Array:
    """Return ``x``, with a derivative that is NaN ``where`` it is known to be unreliable.

    Inside ``checked``, such a derivative raises ``ValueError(message)``, if there is a message.
    """
    return _nan_derivative(message if is_inside_checked() else None, x, where)


def nan_derivative_in(x: Array, sources: Any, where: Array, message: str) -> Array:
    """Return ``x``, with a NaN derivative in every leaf of ``sources`` if ``where`` is true.

    Unlike ``nan_derivative``, this works even if ``x`` was computed with their gradient stopped.
    """
    changes = (tangent_of(jnp.nan_to_num(a)).sum().astype(x.dtype) for a in traced_reals(sources))
    total = sum(changes, jnp.zeros_like(x))
    return x + jnp.where(where, nan_derivative(total, where, message), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _nan_derivative(message: str | None, x: Array, where: Array) -> Array:
    return x + _batched_zero(where).astype(x.dtype)


@_nan_derivative.defjvp
def _(message: str | None, primals: Any, tangents: Any) -> Any:
    def complain() -> None:
        raise ValueError(message)

    x, where = primals
    factor = jnp.where(where, jnp.nan, 1.0).astype(x.dtype)
    if message is not None:
        factor = with_runtime_check(factor, lambda: where, complain)
    return x + _batched_zero(where).astype(x.dtype), tangents[0] * factor
