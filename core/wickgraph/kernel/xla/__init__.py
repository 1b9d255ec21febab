"""The sweep in JAX, for a GPU and for a caller's own `jit`."""
