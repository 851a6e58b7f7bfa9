"""Other ways for a run to begin than with a stabilising gain and no data."""

from jaxlqr.learners.protocols import cold_start, prior_gain, warm_up

__all__ = ["cold_start", "prior_gain", "warm_up"]
