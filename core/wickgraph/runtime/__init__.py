"""What every layer may use: errors, limits, the cache, threads and helper processes."""
