"""Grids of experiments, their store, and Dask."""
