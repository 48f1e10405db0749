"""What every family builds on, in JAX and NumPy: no pandas, files, caches or threads."""
