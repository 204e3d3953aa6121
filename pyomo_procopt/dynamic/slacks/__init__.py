"""Slacks on constraints and bounds, with a penalty: ``procopt.slack_relaxation``."""
