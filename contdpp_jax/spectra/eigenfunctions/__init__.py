"""The interface in ``base``, its cases ``products`` and ``mixtures``, and their parts."""
