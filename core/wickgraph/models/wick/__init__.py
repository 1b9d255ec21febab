"""The paper's Wick model."""
