"""Each model is a reduction to the kernel."""
