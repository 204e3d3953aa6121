"""Optimal experimental design and parameter estimation, after Janka (2015), chapters 3 and 4."""
