"""The sweep in FLINT's balls and rationals, with pivoting."""
