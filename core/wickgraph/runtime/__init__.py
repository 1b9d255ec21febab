"""What every layer may use: errors, limits, the cache, threads, and the reading of numbers."""
