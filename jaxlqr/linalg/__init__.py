"""Riccati and Lyapunov equations, robust gains, and small batched solves."""
