"""Checking each back end and device of this machine against known answers."""
