"""Models whose states are sets of edges. One supplies its rule at a vertex and a route, and all else follows."""
