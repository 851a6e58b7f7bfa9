"""Keeps the thorough solvers out of a job's programs until it needs them, since they take long to compile."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class Solvers:
    thorough = False

    def call(self, program: Callable[[bool], T], unsolved: Callable[[T], object]) -> T:
        """program(thorough). With the thorough solvers it makes the retry itself: see `decisions.with_retry`."""
        found = program(self.thorough)
        if self.thorough or not unsolved(found):
            return found
        self.thorough = True
        return program(True)
