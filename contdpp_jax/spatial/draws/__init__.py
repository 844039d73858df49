"""Drawing patterns. ``drawing`` chooses between a small draw and a large one."""
