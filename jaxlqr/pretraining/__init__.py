"""Fits a basis, or features, to logs of related systems.

bases/ and features/ do the fits, and validation/ judges them. The files beside those folders hold the logs and the
regressions that all three use, as identification/ does too.
"""
