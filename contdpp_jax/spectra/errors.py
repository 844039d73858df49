"""The error by which a spectrum says that a process is beyond it."""


class SpectrumLimitError(ValueError):
    """The input is valid, but this spectrum cannot serve it. Another route may."""
