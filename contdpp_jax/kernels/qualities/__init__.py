"""The qualities. ``base`` has their interface, and ``kernels.quality`` the public names."""
