"""Skeletons, and where their joints are in a pose."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.checks import as_finite
from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.reading.tables import by_names


class Skeleton(Module):
    """A tree of bones, as ``read_asf`` returns it. The root is bone 0, with parent -1.

    ``offsets[i]`` runs along bone i in the rest pose, ``axes[i]`` is the rotation matrix of
    its own axes, and ``dofs[i]`` names its channels, such as ``("rx", "rz")``. The root's offset
    and axes place the whole motion. ``angle_unit``, ``"deg"`` or ``"rad"``, is that of the motion
    files that name none.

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
        """The columns of a motion of this skeleton."""
        return tuple(
            f"{name}.{i}"
            for name, dofs in zip(self.names, self.dofs, strict=True)
            for i in range(len(dofs))
        )


def rotation(axis: str, radians: Any, xp: Any = jnp) -> Any:
    """Matrices ``(..., 3, 3)`` that turn column vectors about ``"x"``, ``"y"`` or ``"z"``."""
    unit = np.eye(3)["xyz".index(axis)]
    along, across = np.outer(unit, unit), np.cross(np.eye(3), unit)
    terms = xp.stack([xp.ones_like(radians), xp.cos(radians), xp.sin(radians)], axis=-1)
    return xp.tensordot(
        terms, xp.asarray(np.stack([along, np.eye(3) - along, across]), terms.dtype), 1
    )


def forward_kinematics(skeleton: Skeleton, frames: Any) -> Array:
    """The far end of each bone, ``(..., bones, 3)``, for a ``Motion`` or ``(..., channels)``.

    Angles are in degrees, and apply about a bone's own axes in the order of its channels.
    Translations are along those axes.
    Positions are in the skeleton's units. This works under ``jit``, ``vmap`` and ``grad``.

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
    flat = frames.reshape(-1, frames.shape[-1])
    starts = np.cumsum([0, *map(len, skeleton.dofs)])
    eye = jnp.broadcast_to(jnp.eye(3, dtype=flat.dtype), (len(flat), 3, 3))
    placed = {-1: (eye @ skeleton.axes[:1], jnp.broadcast_to(skeleton.offsets[0], (len(flat), 3)))}
    while len(placed) <= len(skeleton.names):
        ready = [
            i for i, parent in enumerate(skeleton.parents) if parent in placed and i not in placed
        ]
        if not ready:
            raise ValueError("The skeleton's parents do not form a tree.")
        for i in ready:
            (above, position), turn = placed[skeleton.parents[i]], eye
            own = above @ skeleton.axes[i][None] if i else above  # The bone's axes, at rest.
            for column, dof in enumerate(skeleton.dofs[i], starts[i]):
                if dof[0] == "r":
                    turn = rotation(dof[1], jnp.deg2rad(flat[:, column])) @ turn
                else:
                    position += own[..., "xyz".index(dof[1])] * flat[:, column, None]
            if i == 0:
                placed[i] = above @ turn, position
            else:
                turn = own @ turn @ skeleton.axes[i].T[None]
                placed[i] = turn, position + turn @ skeleton.offsets[i]
    ends = jnp.stack([placed[i][1] for i in range(len(skeleton.names))], axis=1)
    return ends.reshape(*frames.shape[:-1], *ends.shape[1:])
