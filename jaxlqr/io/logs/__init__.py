"""Reads the logs of real systems, for pre-training."""
