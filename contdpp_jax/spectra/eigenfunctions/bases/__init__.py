"""Families of functions that are products over axes. ``base`` has the interface."""
