"""The similarities. ``base`` has their interface, and ``kernels.similarity`` the public names."""
