"""Plants, bases, sufficient statistics and least squares."""
