"""Judges whether to believe a fit, and if not, why. judging.py runs the checks, and verdict.py words them."""
