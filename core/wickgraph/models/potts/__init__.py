"""Several states on each vertex."""
