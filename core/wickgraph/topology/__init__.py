"""Graphs, embeddings, orientations and dissection plans: what is built once per topology."""
