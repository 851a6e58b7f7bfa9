"""Learners that are made for output feedback."""
