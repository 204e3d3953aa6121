"""Values and exact sparse derivatives of an expression graph, one tape per shape."""
