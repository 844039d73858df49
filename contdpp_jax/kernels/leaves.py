"""A kernel's leaves by name, and what their owners say about training them."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.checks import is_key
from contdpp_jax.numerics.transforms import is_real

_LINEN_STATE = ("batch_stats", "cache", "constants", "intermediates", "perturbations")


class Leaf(NamedTuple):
    value: Any
    owner: Any  # The innermost kernel, quality or similarity above it.
    field: str  # The owner's attribute that it is, or is inside.
    parent: Any  # The node right above it, which may be a user's.
    key: str  # Its name there.
    is_state: bool  # Whether a network holds it as state, such as a running mean.

    @property
    def is_trained(self) -> bool:
        """Whether it is learned by default. Windows, bounds and a network's state are not."""
        learnable = is_real(self.value) or (self.parent is self.owner and not is_key(self.value))
        return (
            learnable
            and not self.is_state
            and self.field not in getattr(self.owner, "_untrained", ())
        )


def leaves_of(kernel: Kernel) -> dict[str, Leaf]:
    """In the order of ``jax.tree.leaves``, under names such as ``"similarity.scale"``."""
    return dict(_below(kernel, "", kernel, "", False))


def named_leaves(kernel: Kernel) -> dict[str, Any]:
    """The values of ``leaves_of``."""
    return {name: leaf.value for name, leaf in leaves_of(kernel).items()}


def _below(
    node: Any, prefix: str, owner: Any, field: str, in_state: bool
) -> Iterator[tuple[str, Leaf]]:
    is_owner = isinstance(node, Kernel | Quality | Similarity)
    owner = node if is_owner else owner
    # A NumPyro distribution knows its children by position alone, but can list their names.
    names: Any = getattr(node, "gather_pytree_data_fields", tuple)()
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node):
        key = jax.tree_util.keystr(path, simple=True, separator=".")
        key = names[int(key)] if names else key
        inside = key if is_owner else field
        is_state = in_state or _is_state(node, key)
        if jax.tree_util.all_leaves([child]):
            yield prefix + key, Leaf(child, owner, inside, node, key, is_state)
        else:
            yield from _below(child, f"{prefix}{key}.", owner, inside, is_state)


def _is_state(node: Any, key: str) -> bool:
    """Whether a network's framework marks the child ``key`` of ``node`` as no parameter."""
    if isinstance(node, Mapping):  # The collections of Flax Linen's variables.
        return key in _LINEN_STATE
    # A framework that is not loaded cannot have made this node.
    nnx, equinox = sys.modules.get("flax.nnx"), sys.modules.get("equinox")
    if nnx is not None and isinstance(node, nnx.Variable):
        return not isinstance(node, nnx.Param)
    return equinox is not None and isinstance(
        node, equinox.nn.State | equinox.nn.StateIndex | equinox.nn.Dropout
    )
