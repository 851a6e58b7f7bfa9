"""Fits a state-space model to logs of outputs and inputs."""
