"""Acclaim motion capture: ``.amc`` motions, ``.asf`` skeletons, and forward kinematics."""

from contdpp_jax.applications.mocap.amc import Motion, read_amc, write_amc
from contdpp_jax.applications.mocap.asf import read_asf
from contdpp_jax.applications.mocap.skeleton import Skeleton, forward_kinematics

__all__ = ["Motion", "Skeleton", "forward_kinematics", "read_amc", "read_asf", "write_amc"]
