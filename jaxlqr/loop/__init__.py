"""A plant under one fixed policy, and the kernels that take its steps. It never decides an update.

Start at closed_loop.py.
"""
