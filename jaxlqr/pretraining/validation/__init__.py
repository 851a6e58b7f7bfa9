"""Judges whether to believe a fit, and if not, why. judging.py runs the checks, and verdict.py words them."""

from jaxlqr.pretraining.validation.verdict import FitWarning as FitWarning  # FORWARD
from jaxlqr.pretraining.validation.verdict import Validation as Validation  # FORWARD
