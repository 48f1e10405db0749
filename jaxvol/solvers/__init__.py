"""Optimisers, linear algebra and derivatives of solutions: pure JAX."""
