"""The generalised reduced gradient method, as in de Prada's slides and Lasdon et al. (1978)."""
