"""The one kernel: a sparse Pfaffian by nested dissection. It knows no model."""
