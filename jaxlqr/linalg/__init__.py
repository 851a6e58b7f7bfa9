"""Riccati and Lyapunov equations, and small batched solves."""
