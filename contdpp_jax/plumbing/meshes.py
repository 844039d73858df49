"""Running a function whose arguments' types say how they lie on a caller's mesh.

Under explicit sharding, an array's type includes its sharding. Inside ``jax.shard_map``, it
includes the mesh axes along which the array *varies* between devices. JAX requires those types to
match across the iterations of a loop and the branches of a ``cond``, and this library's code does
not name them. So each compiled function removes them from its arguments, and puts them back on its
results.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

T = TypeVar("T")


def on_any_mesh(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call ``function(*args, **kwargs)``, with the mesh hidden from the arguments' types.

    Inside ``jax.shard_map``, the results vary along every axis that some argument does. Under
    explicit sharding they are replicated. With neither, this is a plain call.
    """
    leaves, layout = jax.tree.flatten((args, kwargs))
    traced = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    axes: frozenset = frozenset().union(*map(_varying_axes, traced))
    meshes = (jax.typeof(array).sharding.mesh for array in traced)
    explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if not axes and explicit is None:
        return function(*args, **kwargs)
    positions = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    arrays = [leaves[i] for i in positions]

    def of_arrays(*arrays: Array) -> Any:
        new = dict(zip(positions, arrays, strict=True))
        args, kwargs = jax.tree.unflatten(layout, [new.get(i, a) for i, a in enumerate(leaves)])
        return function(*args, **kwargs)

    if explicit is None or axes:
        # The cast comes first so that a shared argument's gradient is summed over the devices.
        local = [_relabel.bind(_varying(array, axes), axes=frozenset()) for array in arrays]
        return jax.tree.map(lambda a: _relabel.bind(jnp.asarray(a), axes=axes), of_arrays(*local))
    with jax.sharding.use_abstract_mesh(explicit):
        automatic = jax.sharding.auto_axes(
            of_arrays, axes=explicit.explicit_axes, out_sharding=PartitionSpec()
        )
        return automatic(*arrays)


@contextlib.contextmanager
def outside_the_trace() -> Iterator[None]:
    """A context that computes on concrete values at once, even inside ``jit`` or ``shard_map``."""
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


def _varying(array: Array, axes: frozenset) -> Array:
    """Cast ``array`` to a type that varies along all of ``axes``."""
    missing = tuple(axes - _varying_axes(array))
    return lax.pcast(array, missing, to="varying") if missing else array


def _relabelled(aval: Any, axes: frozenset) -> Any:
    """Return the abstract value ``aval``, with ``axes`` as the axes along which it varies."""
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def _transpose(cotangent: Array, primal: Any, axes: frozenset) -> list[Array]:
    """The transpose of ``_relabel``, which gives a cotangent the varying axes of the input."""
    return [_relabel.bind(cotangent, axes=primal.aval.manual_axis_type.varying)]


# The identity, whose result's type says that it varies along ``axes``. Between two of these each
# device works on its own values, and so nothing may be communicated there.
_relabel = Primitive("relabel_varying_axes")
_relabel.def_impl(lambda array, axes: array)
_relabel.def_abstract_eval(_relabelled)
mlir.register_lowering(_relabel, lambda context, array, axes: [array])
batching.defvectorized(_relabel)
ad.deflinear2(_relabel, _transpose)
