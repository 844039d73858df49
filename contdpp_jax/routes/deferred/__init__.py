"""The route of a traced product over axes, which picks a spectrum or the walk as it runs."""
