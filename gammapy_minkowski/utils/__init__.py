"""Argument checks, safe files, Numba's options, threads and Ray."""
