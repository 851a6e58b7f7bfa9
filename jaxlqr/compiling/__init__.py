"""Compiles and caches programs: XLA's, and the C++ kernels. It tells when a user's code has changed."""
