"""Matchgate tensor networks."""
