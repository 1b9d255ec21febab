"""Orientations with no source and no sink."""
