"""File formats, one to a file, recognised by content."""
