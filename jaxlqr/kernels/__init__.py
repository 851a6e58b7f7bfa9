"""Runs an operation on a whole batch, by its plain JAX, C++ or CUDA body. Start at kernel.py."""
