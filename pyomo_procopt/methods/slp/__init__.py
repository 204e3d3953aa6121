"""Successive linear programming in a trust region of move limits."""
