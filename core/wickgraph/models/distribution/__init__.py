"""A model with its weights as a probability distribution, for JAX and PyTorch."""
