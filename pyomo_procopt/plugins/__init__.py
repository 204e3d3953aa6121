"""What Pyomo and the shell see: solver classes, results and the command."""
