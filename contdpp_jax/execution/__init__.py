"""Running samplers: batches, devices, threads, progress and failures. A sampler is a ``Lane``."""
