"""The benchmark: `python scripts/dev.py benchmark`."""
