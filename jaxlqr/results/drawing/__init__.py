"""Draws a summary against time. `Result.plot` and all of `plotting` build on this."""
