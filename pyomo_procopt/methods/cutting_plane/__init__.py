"""Kelley's cutting-plane method, for convex problems."""
