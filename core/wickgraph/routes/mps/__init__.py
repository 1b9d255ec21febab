"""Any planar model as a matrix product state, whose error is found by sweeping it in two directions."""
