"""Ways to draw, score, condition and bound a process. ``base`` has the interface."""
