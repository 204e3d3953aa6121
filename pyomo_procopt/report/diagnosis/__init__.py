"""The checks of `diagnose` that need no solve, and its report."""
