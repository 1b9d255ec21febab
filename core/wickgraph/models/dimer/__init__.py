"""Perfect matchings."""
