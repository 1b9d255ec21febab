"""The Wick model nearest to any tables, and its corrections."""
