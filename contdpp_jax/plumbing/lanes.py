"""Loops that a CPU vectorises over the lanes of a ``vmap``.

``vmap`` puts the lanes on the first axis, so XLA's CPU code loops over them and does a tiny product
in each. With the lanes on the last axis, every operation is elementwise over them, and fills the
vector registers. ``repeat_in_lanes`` takes a body that is written for one lane, and evaluates its
jaxpr in that layout. Two more things keep XLA's code vectorised:

- A short sum, product or lookup is written out term by term.
- Such a result is ``materialised``, and so is any value before it is broadcast. XLA would
  otherwise compute it again for each element that reads it.

An operation with no rule here is left to ``vmap``, so any function may be used in the body.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from contdpp_jax.plumbing.checks import is_key
from contdpp_jax.plumbing.loops import repeat_while

T = TypeVar("T")

_LONGEST_AXIS = 128  # A longer axis is not written out.
_FEWEST_LANES = 8  # Fewer do not fill a vector register.
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min", "clamp", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "shift_left", "shift_right_logical"),
}
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def repeat_in_lanes(
    is_going: Callable[[Any, T], Array], body: Callable[[Any, T], T], shared: Any, state: T
) -> T:
    """Apply ``state = body(shared, state)`` for as long as any lane ``is_going(shared, state)``.

    Under ``vmap`` the loop runs with the lanes last. The body must do no harm to a lane that has
    finished. Neither function may close over a traced value, and the loop has no derivative.
    """
    test, step = jax.jit(is_going), jax.jit(body)  # Each is traced only once.

    def plainly(shared: Any, state: T) -> T:
        return repeat_while(
            functools.partial(test, shared), functools.partial(step, shared), state, 1
        )

    loop = jax.custom_batching.custom_vmap(plainly)

    @loop.def_vmap
    def _(lanes: int, batched: Any, *args: Any) -> tuple[T, Any]:
        each = jax.tree.map(lambda _: True, args[1])
        one = jax.tree.map(lambda a, flag: a[0] if flag else a, list(args), batched)
        if lanes == 1:  # An outer ``vmap`` may have more.
            return jax.tree.map(lambda a: a[None], loop(*one)), each
        if lanes < _FEWEST_LANES:
            axes = jax.tree.map(lambda flag: 0 if flag else None, batched)
            return jax.vmap(plainly, tuple(axes))(*args), each
        moved = jax.tree.map(lambda a, f: jnp.moveaxis(a, 0, -1) if f else a, list(args), batched)
        state = jax.tree.map(lambda a, f: a if f else _with_lanes(a, lanes), moved[1], batched[1])

        def call(function: Any, state: list[Array]) -> list[Array]:
            inputs = *jax.tree.leaves(moved[0]), *state
            return _LanesLast(lanes, inputs).in_every_lane(jax.make_jaxpr(function)(*one), *inputs)

        leaves, layout = jax.tree.flatten(state)
        leaves = repeat_while(lambda s: call(test, s)[0], functools.partial(call, step), leaves, 1)
        return jax.tree.unflatten(layout, [jnp.moveaxis(a, -1, 0) for a in leaves]), each

    return loop(shared, state)


def _with_lanes(x: Any, lanes: int) -> Array:
    """Repeat a value that all lanes share, along a new last axis."""
    return lax.broadcast_in_dim(x, (*np.shape(x), lanes), range(np.ndim(x)))


class _LanesLast:
    """Evaluates jaxprs. A value that differs between lanes has one more axis than its variable."""

    def __init__(self, lanes: int, inputs: Sequence[Array]) -> None:
        self.lanes = lanes
        # By identity, each value that has a copy in memory, and that copy.
        self._stored = {id(x): (x, x) for x in inputs}

    def in_every_lane(self, closed: Any, *args: Any) -> list[Array]:
        """Evaluate a jaxpr, and give the lanes' axis to each result."""
        pairs = zip(self.evaluate(closed, args), closed.out_avals, strict=True)
        return [x if np.ndim(x) > one.ndim else _with_lanes(x, self.lanes) for x, one in pairs]

    def evaluate(self, closed: Any, args: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, args, strict=True))
        values.update(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            results = results if isinstance(results, list | tuple) else [results]
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _stored_copy(self, x: Array) -> Array:
        if id(x) not in self._stored:
            copy = _in_memory(x)
            self._stored.update({id(x): (x, copy), id(copy): (copy, copy)})
        return self._stored[id(x)][1]

    def _view(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Apply a function that only selects or moves entries, and so keeps them in memory."""
        if id(x) not in self._stored:
            return function(x)
        view = function(self._stored_copy(x))
        self._stored[id(view)] = view, view
        return view

    def _spread(self, x: Any, axes: Sequence[int], shape: Sequence[int]) -> Array:
        """Broadcast ``x`` to ``shape`` and the lanes. Its own axes become ``axes``."""
        shape = (*shape, self.lanes)
        if np.ndim(x) == len(axes):
            return lax.broadcast_in_dim(x, shape, axes)
        x = self._stored_copy(x) if x.size < math.prod(shape) else x
        return self._view(lambda x: lax.broadcast_in_dim(x, shape, (*axes, len(shape) - 1)), x)

    def _settled(self, x: Array, shape: Sequence[int]) -> Array:
        """Give a result that was written out its ``shape`` and the lanes, and store it."""
        return self._stored_copy(lax.reshape(x, (*shape, self.lanes)))

    def _apply(self, equation: Any, args: list[Any]) -> Any:
        name, params = equation.primitive.name, equation.params
        shapes = [atom.aval.shape for atom in equation.invars]
        varies = [np.ndim(x) > len(shape) for x, shape in zip(args, shapes, strict=True)]
        bind = functools.partial(equation.primitive.bind, **params)
        if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            inner = params.get("call_jaxpr") or params["jaxpr"]
            if inner.jaxpr.debug_info.func_name == "materialised" and all(varies):
                return self._stored_copy(*args)
            return self.evaluate(inner, args)
        if not any(varies):
            return bind(*args)
        x = args[0]
        out = equation.outvars[0].aval.shape
        if name in _ELEMENTWISE:
            pairs = zip(args, shapes, strict=True)
            return bind(*(self._spread(x, range(len(shape)), out) for x, shape in pairs))
        if name == "broadcast_in_dim":
            return self._spread(x, params["broadcast_dimensions"], out)
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return self._view(lambda x: lax.reshape(x, (*out, self.lanes)), x)
        if name == "optimization_barrier":
            return [self._stored_copy(x) for x in args]
        if name == "concatenate":
            parts = [self._spread(x, range(len(s)), s) for x, s in zip(args, shapes, strict=True)]
            return lax.concatenate(parts, params["dimension"])
        if name == "cond" and not varies[0]:
            branches = [
                lambda *xs, branch=branch: _LanesLast(self.lanes, xs).in_every_lane(branch, *xs)
                for branch in params["branches"]
            ]
            return lax.switch(x, branches, *args[1:])
        if name in _REDUCTIONS and all(0 < shapes[0][a] <= _LONGEST_AXIS for a in params["axes"]):
            for axis in params["axes"]:
                x = _folded(_REDUCTIONS[name], _rows(x, axis))
            return self._settled(x, out)
        if name == "dot_general" and (found := self._product(params, args, shapes, out)):
            return found[0]
        if name == "dynamic_slice" and (found := self._looked_up(args, varies, shapes[0], out)):
            return found[0]
        mapped = jax.vmap(bind, [-1 if flag else None for flag in varies], -1)
        return self._view(mapped, x) if name in ("slice", "transpose") else mapped(*args)

    def _product(self, params: Any, args: list[Any], shapes: Any, out: Any) -> list[Array]:
        """Write out a product over one short axis. The list is empty for any other product."""
        contracted, batch = params["dimension_numbers"]
        if len(contracted[0]) != 1 or batch[0] or math.prod(out) > 8 * _LONGEST_AXIS:
            return []
        if not 0 < shapes[0][contracted[0][0]] <= _LONGEST_AXIS:
            return []
        split = len(shapes[0]) - 1
        sides = []
        for x, shape, (axis,), axes in zip(
            args, shapes, contracted, (range(split), range(split, len(out))), strict=True
        ):
            is_reused = math.prod(shape) < shape[axis] * math.prod(out)
            x = self._stored_copy(x) if is_reused and np.ndim(x) > len(shape) else x
            x = x if np.ndim(x) > len(shape) else lax.expand_dims(x, [-1])
            placed = [n if i in axes else 1 for i, n in enumerate(out)]
            sides.append([lax.reshape(row, (*placed, x.shape[-1])) for row in _rows(x, axis)])
        return [self._settled(_folded(lax.add, list(map(lax.mul, *sides))), out)]

    def _looked_up(self, args: list[Any], varies: list[bool], shape: Any, out: Any) -> list[Array]:
        """Take each lane's own row by selections. The list is empty for any other slice."""
        axes = [axis for axis in range(len(shape)) if shape[axis] != out[axis]]
        if not axes:
            return args[:1]
        if len(axes) != 1 or out[axis := axes[0]] != 1 or shape[axis] > _LONGEST_AXIS:
            return []
        x, index = args[0], args[1 + axis]
        if not varies[1 + axis]:
            return [lax.dynamic_slice_in_dim(x, index, 1, axis)] if varies[0] else []
        x = x if varies[0] else _with_lanes(x, self.lanes)
        found, *rows = _rows(x, axis)
        index = lax.broadcast_in_dim(self._stored_copy(index), found.shape, [found.ndim - 1])
        for i, row in enumerate(rows):
            found = lax.select(lax.gt(index, index.dtype.type(i)), row, found)
        return [self._settled(found, out)]


def _rows(x: Any, axis: int) -> list[Array]:
    return [lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(np.shape(x)[axis])]


def _folded(operation: Callable[..., Array], terms: list[Array]) -> Array:
    """Combine ``terms`` in a tree, whose branches a CPU overlaps."""
    while len(terms) > 1:
        terms = [functools.reduce(operation, terms[i : i + 2]) for i in range(0, len(terms), 2)]
    return terms[0]


def _in_memory(x: Array) -> Array:
    """Return ``materialised(x)``, in a form that adds no loop to the program.

    XLA neither repeats a division nor fuses it into a broadcast. It cannot tell that this one is by
    1, but LLVM can, so none is made.
    """
    if is_key(x) or jnp.issubdtype(x.dtype, jnp.complexfloating):
        return x
    if x.dtype == bool:
        return lax.ne(_in_memory(x.astype(np.uint32)), np.uint32(0))
    bits = lax.bitcast_convert_type(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))
    one = bits.dtype.type(1)
    bits = lax.div(bits, lax.bitwise_and(lax.bitwise_or(bits, one), one))
    return lax.bitcast_convert_type(bits, x.dtype)
