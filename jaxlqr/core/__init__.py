"""The rules of a run, as pure JAX functions. Start with algorithm.py."""
