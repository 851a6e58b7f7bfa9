"""Turns the step of a loop into straight-line C++, and the whole loop into one kernel. Start at loops.py."""
