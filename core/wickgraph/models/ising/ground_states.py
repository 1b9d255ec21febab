"""The ground states of a batch of Ising rows."""

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.combinatorics.minimum_cuts import minimum_cut
from wickgraph.models.ising.conditioned import Conditioned
from wickgraph.models.ising.good_states import satisfying_spins
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.routes import spin_route
from wickgraph.models.result import Lowest, energy_of, rounding_of
from wickgraph.routes.choice import MPS, PFAFFIAN, Way, cheapest_allowed
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints

_MOST_EDGES_TO_CONTRACT = 300
_QUICKER_THAN_WALLS = 0.03  # seconds
_QUICK_CONTRACTION = 1  # seconds for a row; the integer program of a surface may take far longer


def _by_minimum_cut(model: Conditioned, couplings: Array) -> tuple[Array, float] | None:
    """None unless flipping some spins makes all couplings among the free ones ferromagnetic."""
    count, edges = model.free_count, model.edges
    is_inner = (edges < count).all(axis=1) & (edges[:, 0] != edges[:, 1]) & (couplings != 0)
    if (gauge := satisfying_spins(count, edges[is_inner], couplings[is_inner])) is None:
        return None
    flips = np.append(gauge, 1)
    aligned, is_used = couplings * flips[edges].prod(axis=1), (edges[:, 0] != edges[:, 1]) & (couplings != 0)
    ends = edges + ((edges == count) & (aligned[:, None] < 0))  # a negative field pulls toward the sink
    is_up, error = minimum_cut(count + 2, ends[is_used], np.abs(couplings[is_used]), count, count + 1)
    return np.where(is_up[:count], flips[:-1], -flips[:-1]).astype(np.int8), 2 * error


def _quick_contraction(model: Conditioned, couplings: Array) -> Way[HighTemperature] | None:
    """Give it if it beats finding a wall round each handle. It rounds, so ties and wide ranges keep those walls."""
    if model.is_planar or len(couplings) > _MOST_EDGES_TO_CONTRACT or not couplings.all():
        return None
    sizes = np.abs(couplings)
    has_ties = len(np.unique(sizes)) < len(sizes)
    if has_ties or not 1e-100 < sizes.max() < min(100 * np.median(sizes), 1e100):
        return None
    way = model.contraction(1, False)
    return way if way.seconds < _QUICKER_THAN_WALLS and way.bytes < budget.current().memory_bytes / 64 else None


def _lowest_cases(model: Conditioned, method: str, cases: Array) -> tuple[Array, float]:
    """For couplings [case, weight] that differ only by seams: the free spins of each case, and the error."""
    may_cut = (method != PFAFFIAN or model.free_count < model.graph.vertex_count) and not model.is_planar
    if may_cut and all(cuts := [_by_minimum_cut(model, couplings) for couplings in cases]):
        return np.array([cut[0] for cut in cuts if cut]), max(cut[1] for cut in cuts if cut)
    if method == MPS:
        way = model.way(PFAFFIAN if model.is_planar else MPS)  # a matching is exact, and quicker
    elif method != PFAFFIAN and not model.is_planar:
        way = model.contraction(1, True)
        way = cheapest_allowed([way], 1) if way.seconds < _QUICK_CONTRACTION else model.way(method, 1, True, False)
    else:
        way = model.way(method)
        if len(cases) > 1:
            way = _quick_contraction(model, cases[0]) or way
    return spin_route(model, way).likeliest(cases, method)


def lowest_spins(model: Conditioned, rows: Rows, method: str, seams: Array) -> Lowest:
    """Give the states of the free spins. `seams` is [case, edge]: which couplings each case negates."""
    signs = np.where(np.pad(seams, ((0, 0), (0, len(model.edges) - seams.shape[1]))), -1, 1)
    states = np.ones((len(rows), len(seams), model.free_count + 1), np.int8)
    energies = np.zeros((len(rows), len(seams)))
    errors = np.zeros(len(rows))

    def fill(place: Ints) -> None:
        row, number = rows[place], place[0]
        cases = row.weights.floats * np.sign(row.betas) * signs
        if method != PFAFFIAN:
            energy_of(np.abs(cases[0]))  # it refuses weights that would overflow
        states[number, :, :-1], error = _lowest_cases(model, method, cases)
        energies[number] = list(map(energy_of, cases * states[number][:, model.edges].prod(axis=2)))
        errors[number] = error + 2 * rounding_of(row)

    workers.map_chunks(fill, workers.chunks_of(np.arange(len(rows)), 1))
    return Lowest(states[..., :-1], energies, errors)
