"""The HTTP service, its client and the command line. The mathematics is all in `wickgraph`."""
