"""The infinite lattice."""
