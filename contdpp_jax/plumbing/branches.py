"""Branches on traced values, of which a program pays only for those that some lane takes.

Under ``vmap``, ``lax.cond`` runs both of its branches in every lane. The branches here are instead
decided once for the whole batch, so a rare and costly one seldom runs. They also keep the NaN of a
result that is not used out of the derivatives.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.plumbing.checks import concrete, is_traced
from contdpp_jax.plumbing.devices import on_gpu
from contdpp_jax.plumbing.loops import in_any_lane
from contdpp_jax.plumbing.meshes import on_any_mesh
from contdpp_jax.plumbing.runtime_checks import check_only_if
from contdpp_jax.plumbing.transforms import compiled, eagerly, is_real, moving_part

T = TypeVar("T")


class Branching(abc.ABC):
    """A pytree node with a faster form for special values of its leaves, which may be traced."""

    @abc.abstractmethod
    def is_special(self) -> Array:
        """Whether the faster form applies."""

    @abc.abstractmethod
    def fixed(self, is_special: bool) -> Any:
        """Return a copy that always takes the faster form, or always the general one."""


def branch_outside(function: Callable[[Any], T], tree: Any) -> T:
    """Return ``function(tree)``. On a GPU, choose the form of each ``Branching`` node first.

    XLA fuses nothing across a ``lax.cond``, so one in a hot loop costs a GPU several more launches
    at every iteration. So one branch is taken around the whole call, and it uses the faster forms
    only if all of them apply. This compiles ``function`` twice. Other devices are spared that.
    """

    def is_branching(node: Any) -> bool:
        return isinstance(node, Branching)

    def run(is_special: bool) -> T:
        def fix(node: Any) -> Any:
            return node.fixed(is_special) if is_branching(node) else node

        return function(jax.tree.map(fix, tree, is_leaf=is_branching))

    nodes = list(filter(is_branching, jax.tree.leaves(tree, is_leaf=is_branching)))
    if not on_gpu() or not nodes:
        return function(tree)
    is_general = in_any_lane(~jnp.stack([node.is_special() for node in nodes]))
    return lax.cond(is_general, functools.partial(run, False), functools.partial(run, True))


def when(is_wanted: Array, function: Callable[..., T], *operands: Any) -> T:
    """Return ``function(*operands)``, or zeros without running it if no lane ``is_wanted``.

    If some lane of a ``vmap`` wants it, then it runs in all. A lane that does not want it passes no
    derivative to ``operands``, and its failed checks are not reported by ``checked``.
    """
    return on_any_mesh(functools.partial(_when, function), is_wanted, operands)


def _when(function: Callable[..., T], is_wanted: Array, operands: tuple) -> T:
    def gated(leaf: Any) -> Any:
        """Stop the gradient of a leaf in the lanes that do not want the result."""
        is_moving = is_traced(leaf) and is_real(leaf)
        return jnp.where(is_wanted, leaf, lax.stop_gradient(leaf)) if is_moving else leaf

    operands = jax.tree.map(gated, operands)

    @jax.jit  # It is used twice below, and this traces it only once.
    def run() -> T:
        with check_only_if(is_wanted):
            return function(*operands)

    shapes = jax.eval_shape(run)
    return lax.cond(in_any_lane(is_wanted), run, lambda: jax.tree.map(jnp.zeros_like, shapes))


def or_else(
    value: Array, is_accurate: Array, fallback: Callable[..., Array], *operands: Any
) -> Array:
    """Return ``value`` if it ``is_accurate``, and otherwise ``fallback(*operands)``.

    The fallback runs only if some lane needs it.
    """
    if (known := concrete(is_accurate)) is not None:
        return value if known else fallback(*operands)
    return jnp.where(is_accurate, value, when(~is_accurate, fallback, *operands))


def attempted(
    function: Callable[..., tuple[T, Array]], *operands: Any, **static: Any
) -> tuple[T, Array]:
    """Call ``function(*operands, **static)``, which returns a result and whether it is accurate.

    An inaccurate result passes no derivative back, not even NaN, so a fallback can replace it.
    """
    if not is_traced(operands):
        return eagerly(function, *operands, **static)
    return _compiled_attempt(function, tuple(static.items()), operands)


@compiled("function", "static")
def _compiled_attempt(function: Callable[..., Any], static: tuple, operands: tuple) -> Any:
    return _attempted(functools.partial(function, **dict(static)), *operands)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attempted(function: Callable[..., Any], *operands: Any) -> Any:
    return function(*operands)


@functools.partial(_attempted.defjvp, symbolic_zeros=True)
def _(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    of_moving, moving, changes = moving_part(function, primals, tangents)
    (result, is_accurate), linear = jax.linearize(of_moving, *moving)
    # Transposed, this selection drops whatever NaN comes back through ``linear``.
    return (result, is_accurate), linear(*(jnp.where(is_accurate, change, 0) for change in changes))
