"""Rules for when a learner updates, in place of the epochs. Pass one as a learner's `trigger`."""

from jaxlqr.learners.base import Trigger
from jaxlqr.learners.triggers import at, determinant, every_step, periodic

__all__ = ["Trigger", "at", "determinant", "every_step", "periodic"]
