"""The kinds of quality. ``base`` has the interface, and ``kernels.quality`` the public names."""
