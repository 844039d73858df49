"""A kernel's leaves by name, and what their owners say about training them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.checks import is_key
from contdpp_jax.numerics.transforms import is_real


class Leaf(NamedTuple):
    value: Any
    owner: Any  # The innermost kernel, quality or similarity above it.
    field: str  # The owner's attribute that it is, or is inside.
    parent: Any  # The node right above it, which may be a user's.
    key: str  # Its name there.

    @property
    def is_trained(self) -> bool:
        """Whether it is learned by default. Windows, bounds and a network's counters are not."""
        learnable = is_real(self.value) or (self.parent is self.owner and not is_key(self.value))
        return learnable and self.field not in getattr(self.owner, "_untrained", ())


def leaves_of(kernel: Kernel) -> dict[str, Leaf]:
    """In the order of ``jax.tree.leaves``, under names such as ``"similarity.scale"``."""
    return dict(_below(kernel, "", kernel, ""))


def named_leaves(kernel: Kernel) -> dict[str, Any]:
    """The values of ``leaves_of``."""
    return {name: leaf.value for name, leaf in leaves_of(kernel).items()}


def _below(node: Any, prefix: str, owner: Any, field: str) -> Iterator[tuple[str, Leaf]]:
    is_owner = isinstance(node, Kernel | Quality | Similarity)
    owner = node if is_owner else owner
    # A NumPyro distribution knows its children by position alone, but can list their names.
    names: Any = getattr(node, "gather_pytree_data_fields", tuple)()
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node):
        key = jax.tree_util.keystr(path, simple=True, separator=".")
        key = names[int(key)] if names else key
        inside = key if is_owner else field
        if jax.tree_util.all_leaves([child]):
            yield prefix + key, Leaf(child, owner, inside, node, key)
        else:
            yield from _below(child, f"{prefix}{key}.", owner, inside)
