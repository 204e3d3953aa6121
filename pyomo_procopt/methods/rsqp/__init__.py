"""Reduced-space SQP: Schmid and Biegler (1993), whose equation numbers are cited."""
