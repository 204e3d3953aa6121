"""From a Pyomo model to a ``Problem``, and the solution back."""
