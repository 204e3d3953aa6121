"""Ipopt itself, through cyipopt, on our derivatives."""
