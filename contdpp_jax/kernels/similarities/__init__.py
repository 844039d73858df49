"""The kinds of similarity. ``base`` has the interface; ``kernels.similarity`` the public names."""
