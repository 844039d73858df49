"""The error for a valid request that exceeds a spectrum's limits."""


class SpectrumLimitError(ValueError):
    """The input is valid, but this spectrum cannot serve it. Another route may."""
