"""Exact, independent samples."""
