"""The sweep in Numba, written once for every number type."""
