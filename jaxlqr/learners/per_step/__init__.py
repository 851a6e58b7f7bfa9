"""Learners that act, and learn, at every step."""
