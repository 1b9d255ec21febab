"""The route through one network of the kernel's, which is all that a new model has to supply."""

import copy
from typing import Any, Self

import numpy as np

from wickgraph.accuracy.atoms import AtomMap, Reduced
from wickgraph.accuracy.ladder import Outcome, Rung, climb, none_good
from wickgraph.accuracy.route import Drawing, Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import AnyQuantity, ball_rung, float_rungs
from wickgraph.accuracy.settled import GRADIENT_TOLERANCE, Demand
from wickgraph.accuracy.twin_rung import settle_in_floats
from wickgraph.accuracy.whole_numbers import whole_z
from wickgraph.kernel.exact.elimination import partition_function
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.kernel.network import Network, edge_network
from wickgraph.kernel.places import on_host
from wickgraph.kernel.zero_modes import averaged
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import no_state
from wickgraph.topology.embedding import Embedding

__all__ = ["Reduced", "Reduction"]

_MOST_PARTS_TO_AVERAGE = 2  # a row that needs more has lost its digits in another way
_MOST_SECTORS_TO_AVERAGE = 16
_NO_GRAPH = Embedding(0, np.zeros((0, 2), np.int64), np.zeros(0, np.int64))


class Reduction(AtomMap, Route):
    """A subclass gives `network` and `reduce`, and `pull_back` unless its atoms are its weights."""

    has_double_zero_modes = True
    """Whether equal weights can make two pivots of a sector vanish. The sweep itself copes with one."""

    def own_rungs(self, quantity: AnyQuantity) -> list[Rung]:
        """Give the rungs through this very network, for rows that it already suits."""
        return [*float_rungs(self, quantity), ball_rung(self, quantity)]

    def rungs(self, quantity: AnyQuantity) -> list[Rung]:
        return self.own_rungs(quantity)

    def through(self, network: Network) -> Self:
        """Give the same map to the atoms of another network."""
        route = copy.copy(self)
        route.network, route.signature = network, None
        return route

    def _swept(self, rows: Rows, demand: Demand, parts: int) -> Outcome:
        """Rows of tied weights that fail on a surface are swept again without zero modes."""
        outcome = settle_in_floats(self, rows, demand, parts, may_probe=True)
        is_affordable = parts <= _MOST_PARTS_TO_AVERAGE and len(self.network.constants) <= _MOST_SECTORS_TO_AVERAGE
        if self.network.surface is None or not (self.has_double_zero_modes and is_affordable):
            return outcome

        def again(own: Rows) -> Outcome:
            with on_host():
                return settle_in_floats(self.through(averaged(self.network)), own, demand, parts)

        return climb(rows, [Rung(lambda _: outcome), Rung(again, suits=Rows.have_ties)], may_fail=True)

    def share_in_doubt(self, gradient: Array) -> Any:
        """[row], or one for all: the most that an entry of the gradient moves if each state's weight doubles or not."""
        return 1

    def in_floats(self, rows: Rows, demand: Demand, parts: int = 1) -> Outcome:
        if parts > 1 and rows.is_complex:
            return none_good(rows)
        settled, good = self._swept(rows, demand, parts)
        if demand.gradient and good.any() and not self.is_polynomial and not (demand.curvature and parts > 1):
            # The twins start from the rounded exponents, and rounding a huge one changes the odds between states.
            with np.errstate(all="ignore"):
                if np.any((change := np.expm1(2 * rows.rounding())) > GRADIENT_TOLERANCE / 4):
                    good &= change * self.share_in_doubt(settled.gradient) <= GRADIENT_TOLERANCE / 4
        return Outcome(settled, good)

    def in_numbers(self, row: Array, numbers: Numbers, gradient: bool) -> tuple[Any, Array]:
        reduced, one = self.reduce(np, row[None]), numbers.number(1)
        prefactor = one if reduced.factors is None else reduced.factors.prod(initial=one)
        for logs in reduced.terms:
            prefactor = prefactor * logs.sum(initial=numbers.number(0)).exp()
        is_whole = numbers.bits is None and not gradient
        if is_whole and (z := whole_z(self.network, reduced.atoms[0], numbers)) is not None:
            return [z * prefactor], numbers.zeros(0)
        sums, derivatives = partition_function(self.network, reduced.atoms[0], numbers, gradient, self.lift)
        if not gradient:
            return sums * prefactor, numbers.zeros(0)
        return sums * prefactor, self.pull_back(row[None], reduced, derivatives[None], sums[0])[0] * prefactor

    @property
    def sweep_size(self) -> int:
        return self.network.edge_count * len(self.network.constants)

    def numbers_held(self, gradient: bool) -> int:
        return len(self.network.signs) * (1 + 4 * gradient)


class NothingAllowed(Reduction):
    """Z = 0 whatever the weights."""

    def __init__(self, is_polynomial: bool = True) -> None:
        self.is_polynomial = is_polynomial
        self.network = edge_network(_NO_GRAPH, 0, _NO_GRAPH.ends, _NO_GRAPH.ends)

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        return Reduced(rows[:, :0], factors=xp.zeros((len(rows), 1), rows.dtype))

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Array:
        return np.zeros(derivatives.shape[:-1] + rows.shape[-1:], rows.dtype)

    def draw(self, rows: Rows, drawing: Drawing) -> Array:
        raise no_state()

    def likeliest(self, scores: Array) -> tuple[Array, Array]:
        raise no_state()
