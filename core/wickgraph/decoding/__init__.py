"""Maximum-likelihood decoding of graphlike error models."""
