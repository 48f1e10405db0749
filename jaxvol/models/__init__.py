"""The models, and the protocol through which the engine runs them: pure JAX."""
