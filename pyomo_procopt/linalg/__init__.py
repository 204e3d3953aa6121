"""Sparse factorisations and KKT systems."""
