"""Models that are given by a table at each vertex."""
