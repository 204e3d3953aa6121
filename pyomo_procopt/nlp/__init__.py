"""The ``Problem`` protocol on flat arrays, and views of a problem."""
