"""Sparse quadratic programs, solved by a parametric active-set method (Janka 2015, chapter 8)."""
