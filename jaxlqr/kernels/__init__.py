"""Runs an operation on a whole batch, by its plain JAX body or by its C++ body. It knows nothing of control."""
