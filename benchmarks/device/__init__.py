"""Checking and timing the main jobs on JAX's default device."""
