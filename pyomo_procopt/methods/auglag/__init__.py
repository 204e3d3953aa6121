"""The linearly constrained augmented Lagrangian method of MINOS (Murtagh and Saunders 1982)."""
