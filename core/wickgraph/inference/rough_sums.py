"""A quick matrix product state, for the estimates of planar models. It gives what small bonds reach."""

from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.settled import Demand
from wickgraph.models.ising.beyond import Spins
from wickgraph.models.ising.conditioned import join_to_apex
from wickgraph.routes.choice import Family, by_matrix_products
from wickgraph.routes.mps.route import MatrixProducts
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints

_TOLERANCE, _ATOL = 1e-6, 1e-3
_LARGEST_BOND = 24


class RoughSum(NamedTuple):
    log_z: float
    error: float
    slopes: Array

    @property
    def is_sharp(self) -> bool:
        return self.error <= _TOLERANCE * max(1, abs(self.log_z))

    def improves_on(self, estimate: float) -> bool:
        """An estimate that lies within its error may be the better one."""
        return self.is_sharp or not abs(self.log_z - estimate) <= self.error


def rough_sum(family: Family[Any], vertex_count: int, edges: Ints, row: Array, gradient: bool) -> RoughSum | None:
    demand = Demand(_TOLERANCE, gradient, gradient_tolerance=_ATOL)
    with budget.unless_memory_is_short():
        route = by_matrix_products(family, vertex_count, edges).route
        assert isinstance(route, MatrixProducts)
        if (found := route.nearest(row, demand, _LARGEST_BOND)) is not None:
            return RoughSum(float(found.log_z[0]), float(found.error[0]), found.derivatives[0].ravel())
    return None


def rough_sum_of_spins(edges: Ints, couplings: Array, fields: Array) -> RoughSum | None:
    """Its slopes are the spins' means."""
    count = len(fields)
    found = rough_sum(Spins(1), count + 1, join_to_apex(count, edges, np.arange(count)), np.r_[couplings, fields], True)
    return found and found._replace(slopes=found.slopes[len(edges) :].clip(-1, 1))
