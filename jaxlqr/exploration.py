"""Schedules for the variance of the exploration noise, one value for each epoch."""

from jaxlqr.learners.exploration import burst, geometric, none, theorem1

__all__ = ["burst", "geometric", "none", "theorem1"]
