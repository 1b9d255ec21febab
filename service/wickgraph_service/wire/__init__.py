"""What crosses the network: the fields that all messages share, JSON, and tensors."""
