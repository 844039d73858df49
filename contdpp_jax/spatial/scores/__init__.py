"""The density of a pattern. ``methods`` chooses between one grid and blocks."""
