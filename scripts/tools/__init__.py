"""What dev.py runs to check the kernels and to build the manual."""
