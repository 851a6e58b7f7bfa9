"""Experiment files: a sweep written in TOML."""
