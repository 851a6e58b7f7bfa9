"""Fits a basis to logs of related systems."""
