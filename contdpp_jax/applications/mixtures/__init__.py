"""Gaussian mixtures whose means repel: the model, its two samplers, and their result."""
