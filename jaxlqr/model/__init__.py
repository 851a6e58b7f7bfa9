"""The kinds of plant, bases and features, and least squares."""
