"""Optimisation methods: each is a function from a ``Problem`` and options to a ``Result``."""
