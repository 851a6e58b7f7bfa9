"""A plant under one fixed policy, and the kernels that take its steps. It knows nothing of epochs or updates.

Start at closed_loop.py.
"""
