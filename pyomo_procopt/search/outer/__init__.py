"""Outer approximation for integer variables: Hokenmaier (2013), section 1.3.2."""
