"""Dependent variables and decisions: their choice, the LU of the basis, and changes of basis."""
