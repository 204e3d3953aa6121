"""Orthogonal collocation on finite elements (Li, Optimale Steuerung 2, chapter 7)."""
