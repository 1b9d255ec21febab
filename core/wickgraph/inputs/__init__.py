"""Numbers as callers give them, and names for what the public functions accept."""
