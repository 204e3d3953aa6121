"""AMPL's file formats: an NL file becomes a Pyomo model, and its solution a .sol file.

The format is that of D. M. Gay, "Writing .nl Files" (2005).
"""

from pyomo_procopt.model.nl.reader import NLProblem, read_nl, read_problem
from pyomo_procopt.model.nl.sol import declare_multipliers, write_sol

__all__ = ["NLProblem", "declare_multipliers", "read_nl", "read_problem", "write_sol"]
