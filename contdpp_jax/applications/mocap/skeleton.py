"""Skeletons, and where their joints are in a pose."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.plumbing.checks import as_finite
from contdpp_jax.plumbing.module import Module, static
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.reading.tables import by_names


class Skeleton(Module):
    """A tree of bones, as ``read_asf`` returns it. The root is bone 0.

    Args:
        offsets: ``(bones, 3)`` vectors, each from the start to the end of a bone in the rest pose.
            The root's is the position of the whole motion.
        axes: ``(bones, 3, 3)`` rotation matrices, whose columns are each bone's own axes. The
            root's is the orientation of the whole motion.
        names: The name of each bone. This and the following arguments are static under ``jit``.
        parents: The index of each bone's parent, with -1 for the root.
        dofs: For each bone, a tuple of its channels, such as ``("rx", "rz")``. The letter r is a
            rotation about one of the bone's axes, and t a translation along it.
        angle_unit: ``"deg"`` or ``"rad"``, the unit of angle in motion files that name none.

    Examples:
        >>> offsets, axes = np.array([[0, 0, 0], [2.0, 0, 0]]), np.stack([np.eye(3)] * 2)
        >>> cd.mocap.Skeleton(offsets, axes, ("root", "arm"), (-1, 0), ((), ("rz",))).channels
        ('arm.0',)
    """

    offsets: Any
    axes: Any
    names: tuple[str, ...] = static()
    parents: tuple[int, ...] = static()
    dofs: tuple[tuple[str, ...], ...] = static()
    angle_unit: str = static(default="deg")

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the columns in a motion of this skeleton, such as ``"rfemur.2"``."""
        return tuple(
            f"{name}.{i}"
            for name, dofs in zip(self.names, self.dofs, strict=True)
            for i in range(len(dofs))
        )


def rotation(axis: str, radians: Any, xp: Any = jnp) -> Any:
    """Matrices ``(..., 3, 3)`` that rotate column vectors about ``"x"``, ``"y"`` or ``"z"``."""
    unit = np.eye(3)["xyz".index(axis)]
    along = np.outer(unit, unit)
    across = np.cross(np.eye(3), unit)
    terms = xp.stack([xp.ones_like(radians), xp.cos(radians), xp.sin(radians)], axis=-1)
    matrices = xp.asarray(np.stack([along, np.eye(3) - along, across]), terms.dtype)
    return xp.tensordot(terms, matrices, 1)


def forward_kinematics(skeleton: Skeleton, frames: Any) -> Array:
    """Find the far end of each bone, in one pose or many.

    Rotations apply about a bone's own axes, in the order of its channels, and translations are
    along those axes. This works under ``jit``, ``vmap`` and ``grad``.

    Args:
        skeleton: A ``Skeleton``.
        frames: A ``Motion`` of that skeleton, or ``(..., channels)`` values in the order of
            ``skeleton.channels``. Angles are in degrees.

    Returns:
        ``(..., bones, 3)`` positions in the skeleton's units, in the order of ``skeleton.names``.

    Raises:
        ValueError: If the channels do not match the skeleton's, if a value is not finite, or if the
            skeleton's parents do not form a tree.

    Examples:
        >>> offsets, axes = np.array([[0, 0, 0], [2.0, 0, 0]]), np.stack([np.eye(3)] * 2)
        >>> arm = cd.mocap.Skeleton(offsets, axes, ("root", "arm"), (-1, 0), ((), ("rz",)))
        >>> abs(cd.mocap.forward_kinematics(arm, [90.0])[1]).round(3)
        Array([0., 2., 0.], dtype=float32)
    """
    if hasattr(frames, "channels"):
        if frames.channels != skeleton.channels:
            odd = sorted(set(frames.channels) ^ set(skeleton.channels))
            raise ValueError(
                f"The motion is not of this skeleton: their channels differ in {odd[:6]}."
            )
        frames = frames.frames
    frames = as_finite(by_names(frames, skeleton.channels, "frames"), "frames")
    if frames.shape[-1:] != (len(skeleton.channels),):
        raise ValueError(
            f"frames must have shape (..., {len(skeleton.channels)}) for this skeleton, "
            f"got {frames.shape}."
        )
    return _positions(skeleton, frames)


@compiled()
def _positions(skeleton: Skeleton, frames: Array) -> Array:
    """The ``(..., bones, 3)`` ends of the bones, worked out from the root toward the leaves."""
    flat = frames.reshape(-1, frames.shape[-1])
    starts = np.cumsum([0, *map(len, skeleton.dofs)])
    eye = jnp.broadcast_to(jnp.eye(3, dtype=flat.dtype), (len(flat), 3, 3))
    # This maps a bone to its rotation and the position of its end. Entry -1 is the root's parent.
    placed = {-1: (eye @ skeleton.axes[:1], jnp.broadcast_to(skeleton.offsets[0], (len(flat), 3)))}
    while len(placed) <= len(skeleton.names):
        ready = [
            i for i, parent in enumerate(skeleton.parents) if parent in placed and i not in placed
        ]
        if not ready:
            raise ValueError("The skeleton's parents do not form a tree.")
        for i in ready:
            above, position = placed[skeleton.parents[i]]
            own_axes = above @ skeleton.axes[i][None] if i else above  # Before the bone rotates.
            local = eye  # The bone's rotation, in its own axes.
            for column, dof in enumerate(skeleton.dofs[i], starts[i]):
                if dof[0] == "r":
                    local = rotation(dof[1], jnp.deg2rad(flat[:, column])) @ local
                else:
                    position += own_axes[..., "xyz".index(dof[1])] * flat[:, column, None]
            if i == 0:
                placed[i] = above @ local, position
            else:
                total = own_axes @ local @ skeleton.axes[i].T[None]
                placed[i] = total, position + total @ skeleton.offsets[i]
    ends = jnp.stack([placed[i][1] for i in range(len(skeleton.names))], axis=1)
    return ends.reshape(*frames.shape[:-1], *ends.shape[1:])
