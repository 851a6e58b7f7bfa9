"""Schedules for the variance of the exploration noise, one value for each epoch."""

from jaxlqr.learners.schedules import geometric, none, theorem1

__all__ = ["geometric", "none", "theorem1"]
