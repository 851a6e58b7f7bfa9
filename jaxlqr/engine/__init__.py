"""Noise, stepping and leaping, the epoch loop, chunks over devices, and results."""
