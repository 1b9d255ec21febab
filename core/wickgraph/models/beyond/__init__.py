"""Exact ways to Z beyond one Pfaffian, and the choice among them."""
