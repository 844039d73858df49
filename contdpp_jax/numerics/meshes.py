"""Running a function whose arguments' types say how they lie on a caller's mesh.

JAX asks every loop and branch to keep those types alike, and the code here does not name them. So
each compiled function sheds them on the way in, and its results take them on again.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import PartitionSpec

T = TypeVar("T")


def on_any_mesh(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """``function(*args, **kwargs)``, under explicit sharding or inside ``jax.shard_map`` too."""
    leaves, layout = jax.tree.flatten((args, kwargs))
    traced = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    axes: frozenset = frozenset().union(*map(_varying_axes, traced))
    meshes = (jax.typeof(array).sharding.mesh for array in traced)
    explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if not axes and explicit is None:
        return function(*args, **kwargs)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    arrays = [leaves[i] for i in places]

    def of_arrays(*arrays: Array) -> Any:
        new = dict(zip(places, arrays, strict=True))
        args, kwargs = jax.tree.unflatten(layout, [new.get(i, a) for i, a in enumerate(leaves)])
        return function(*args, **kwargs)

    if explicit is None or axes:
        return _on_own_shard(of_arrays, axes, *_varying(arrays, axes))
    with jax.sharding.use_abstract_mesh(explicit):
        automatic = jax.sharding.auto_axes(
            of_arrays, axes=explicit.explicit_axes, out_sharding=PartitionSpec()
        )
        return automatic(*arrays)


@contextlib.contextmanager
def outside_the_trace() -> Iterator[None]:
    """Within it, work on concrete values is done now, even inside a ``jit`` or a ``shard_map``."""
    mesh = jax.sharding.get_abstract_mesh()
    mesh = jax.sharding.AbstractMesh((), ()) if mesh.manual_axes else mesh
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(mesh):
        yield


def as_constants(tree: T) -> T:
    """``tree``, in a form that a caller's ``shard_map`` can close over.

    Under ``jax.set_mesh`` every concrete result lies on the mesh, which ``shard_map`` refuses.
    """

    def off_the_mesh(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        if jax.typeof(leaf).sharding.mesh.empty:
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = off_the_mesh(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        return jax.device_put(np.asarray(leaf))

    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    with outside_the_trace():
        return jax.tree.map(off_the_mesh, tree)


def _varying_axes(array: Any) -> frozenset:
    """The axes of a ``shard_map`` along which ``array`` may differ between devices."""
    return jax.typeof(array).manual_axis_type.varying


def _varying(tree: Any, axes: frozenset) -> Any:
    def cast(leaf: Array) -> Array:
        missing = tuple(axes - _varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _unchecked(function: Callable[..., Any], axes: frozenset, *arrays: Any) -> Any:
    """In an inner ``shard_map`` that splits nothing, and only turns the check of types off."""

    def untyped(*arrays: Any) -> Any:
        """With the check off, the result of any operation has lost its varying axes."""
        return function(*jax.tree.map(lambda a: a[None][0], arrays))

    whole = PartitionSpec()
    inner = jax.shard_map(
        untyped, in_specs=whole, out_specs=whole, axis_names=axes, check_vma=False
    )
    return _varying(inner(*arrays), axes)


# JAX would transpose that inner map as if its arguments were the same on every device.
@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _on_own_shard(function: Callable[..., Any], axes: frozenset, *arrays: Array) -> Any:
    return _unchecked(function, axes, *arrays)


def _forward(function: Callable[..., Any], axes: frozenset, *primals: Any) -> tuple[Any, Any]:
    moving: dict[int, Array] = {}
    still: dict[int, Array] = {}
    for i, primal in enumerate(primals):
        is_moving = primal.perturbed and jnp.issubdtype(primal.value.dtype, jnp.inexact)
        (moving if is_moving else still)[i] = primal.value
    return _unchecked(function, axes, *(primal.value for primal in primals)), (moving, still)


def _backward(function: Callable[..., Any], axes: frozenset, saved: Any, cotangents: Any) -> tuple:
    """Only the arrays that move are differentiated, since the others may refuse to be."""
    used = {
        i: cotangent
        for i, cotangent in enumerate(jax.tree.leaves(cotangents))
        if not isinstance(cotangent, SymbolicZero) and cotangent.dtype != jax.dtypes.float0
    }
    count = sum(map(len, saved))

    def pull_back(moving: dict, still: dict, used: dict) -> dict:
        def of_moving(moving: dict) -> dict:
            results = jax.tree.leaves(function(*((moving | still)[i] for i in range(count))))
            return {i: results[i] for i in used}

        return jax.vjp(of_moving, moving)[1](used)[0]

    slopes = _unchecked(pull_back, axes, *saved, used)
    return tuple(slopes.get(i) for i in range(count))


_on_own_shard.defvjp(_forward, _backward, symbolic_zeros=True)
