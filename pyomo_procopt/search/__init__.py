"""Many solves in a loop."""
