"""Exact ways to Z beyond one Pfaffian, the choice among them, and how each way draws states."""
