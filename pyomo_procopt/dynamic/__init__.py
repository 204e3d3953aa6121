"""Model to model: the analysis of a pyomo.dae model, collocation and multiple shooting."""
