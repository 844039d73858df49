"""A kernel's leaves by name, and which of them are trained by default.

A leaf's name is its dotted path from the kernel, such as ``"similarity.scale"``. The path may go on
into a user's pytree, such as a network.
"""

import inspect
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.plumbing.checks import is_key
from contdpp_jax.plumbing.transforms import is_real


class Leaf(NamedTuple):
    """One leaf of a kernel, and its position in the pytree.

    Attributes:
        value: The leaf itself.
        owner: The innermost kernel, quality or similarity that contains the leaf.
        field: The attribute of ``owner`` that is the leaf, or that contains it.
        parent: The node directly above the leaf, which may be a user's pytree.
        key: The leaf's name within ``parent``.
        is_state: Whether a network holds the leaf as state, such as a running mean, or a NumPyro
            distribution derives it from its parameters.
    """

    value: Any
    owner: Any
    field: str
    parent: Any
    key: str
    is_state: bool

    @property
    def is_trained(self) -> bool:
        """Whether the leaf is trained by default. Windows, bounds and a network's state are not."""
        learnable = is_real(self.value) or (self.parent is self.owner and not is_key(self.value))
        return (
            learnable
            and not self.is_state
            and self.field not in getattr(self.owner, "_untrained", ())
        )


def leaves_of(kernel: Kernel) -> dict[str, Leaf]:
    """Return the kernel's leaves by name, in the order of ``jax.tree.leaves``."""
    return dict(_leaves_below(kernel, "", kernel, "", False))


def named_leaves(kernel: Kernel) -> dict[str, Any]:
    """Return the values of the kernel's leaves by name, in the order of ``leaves_of``."""
    return {name: leaf.value for name, leaf in leaves_of(kernel).items()}


def _leaves_below(
    node: Any, prefix: str, owner: Any, field: str, in_state: bool
) -> Iterator[tuple[str, Leaf]]:
    """Yield the name and the ``Leaf`` of each leaf under ``node``, depth first.

    ``prefix`` is the path to ``node``. The other arguments are the ``owner``, ``field`` and
    ``is_state`` that its leaves inherit from the nodes above.
    """
    is_owner = isinstance(node, Kernel | Quality | Similarity)
    owner = node if is_owner else owner
    # A NumPyro distribution knows its children by position alone, but can list their names.
    names: Any = getattr(node, "gather_pytree_data_fields", tuple)()
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node):
        key = jax.tree_util.keystr(path, simple=True, separator=".")
        key = names[int(key)] if names else key
        child_field = key if is_owner else field
        is_state = in_state or _is_state(node, key)
        if jax.tree_util.all_leaves([child]):
            yield prefix + key, Leaf(child, owner, child_field, node, key, is_state)
        else:
            yield from _leaves_below(child, f"{prefix}{key}.", owner, child_field, is_state)


def _is_state(node: Any, key: str) -> bool:
    """Whether a network's framework marks the child ``key`` of ``node`` as state."""
    if isinstance(node, Mapping):  # The collections of Flax Linen's variables.
        return key in ("batch_stats", "cache", "constants", "intermediates", "perturbations")
    if parameters := _parameters(node):
        return key not in parameters
    # A framework that is not loaded cannot have made this node.
    nnx = sys.modules.get("flax.nnx")
    equinox = sys.modules.get("equinox")
    if nnx is not None and isinstance(node, nnx.Variable):
        return not isinstance(node, nnx.Param)
    return equinox is not None and isinstance(
        node, equinox.nn.State | equinox.nn.StateIndex | equinox.nn.Dropout
    )


def _parameters(node: Any) -> dict[str, Any]:
    """Return the arguments of a NumPyro distribution that also holds values derived from them."""
    fields = [
        f
        for f in getattr(node, "gather_pytree_data_fields", tuple)()
        if jax.tree.leaves(vars(node).get(f))
    ]
    if not fields or not node.arg_constraints:
        return {}
    arguments = inspect.signature(type(node)).parameters
    needed = {name for name, argument in arguments.items() if argument.default is argument.empty}
    if not needed <= set(fields) or set(fields) <= set(arguments):
        return {}
    return {name: vars(node)[name] for name in fields if name in arguments}


def rederived(tree: Any) -> Any:
    """Rebuild each NumPyro distribution in ``tree`` that derives values from its parameters."""

    def rebuilt(node: Any) -> Any:
        if not (parameters := _parameters(node)):
            return node
        new = type(node)(**rederived(parameters), validate_args=False)
        return jax.tree.unflatten(jax.tree.structure(node), jax.tree.leaves(new))

    return jax.tree.map(rebuilt, tree, is_leaf=lambda node: bool(_parameters(node)))
