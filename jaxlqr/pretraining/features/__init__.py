"""Fits features of the state to logs of systems that share a linear model, but not a force."""
