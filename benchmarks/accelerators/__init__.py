"""Compiling the main programs for a GPU or a TPU that is not there, and counting their work."""
