"""What the benchmark commands are made of. It needs Linux, whose /proc gives memory figures."""
