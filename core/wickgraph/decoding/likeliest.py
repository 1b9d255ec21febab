"""A likeliest set of errors that gives a shot's detections and given flips of the observables."""

import numpy as np
from scipy.sparse import csc_array, eye_array, hstack

from wickgraph.combinatorics.integer_programs import solve_integer_program
from wickgraph.combinatorics.joins import lightest_join
from wickgraph.decoding.error_model import ErrorModel
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, runs_of, stable_order
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.embedding import components, spanning_forest


class _Block:
    """Errors that share detectors or observables. `checks` is [those, error], and its first rows are detectors."""

    def __init__(self, checks: csc_array, detector_count: int) -> None:
        self._checks, self._count = checks, detector_count
        self._edges: Ints | None = None
        self._potentials: Ints | None = None
        detectors = checks[:detector_count].tocsc()
        if (degrees := np.diff(detectors.indptr)).max() > 2:
            return
        self._edges = np.full((len(degrees), 2), detector_count)
        self._edges[enumerate_runs(degrees)] = detectors.indices
        if checks.shape[0] == detector_count + 1:
            self._split_boundary(self._edges, checks[detector_count:].toarray()[0].astype(np.int64), degrees == 2)

    def _split_boundary(self, edges: Ints, labels: Ints, is_inner: Array) -> None:
        """If only paths between two sides of the boundary flip the observable, one side's parity decides it."""
        count, vertices = self._count + 1, np.arange(self._count)
        probes = np.r_[edges, np.c_[vertices, np.full_like(vertices, self._count)]]
        sides = spanning_forest(count, edges, is_inner).around_cycles(probes, np.r_[labels, 0 * vertices])
        if not sides[: len(edges)][is_inner].any():
            self._potentials, self._edges = sides[len(edges) :], edges + np.c_[0 * labels, sides[: len(edges)]]

    def _by_matching(self, edges: Ints, costs: Array, wanted: Array) -> Array:
        odd = wanted[: self._count]
        if self._potentials is not None:
            side = (wanted[-1] + odd @ self._potentials) % 2
            return lightest_join(self._count + 2, edges, costs, np.r_[odd, (odd.sum() + side) % 2, side] > 0)
        return lightest_join(self._count + 1, edges, costs, np.r_[odd, odd.sum() % 2] > 0)

    def solve(self, priors: Array, wanted: Array) -> Array:
        is_free, found = (priors > 0) & (priors < 1), priors == 1
        costs, checks = np.log(1 / priors[is_free] - 1), self._checks[:, is_free]
        wanted = (wanted + self._checks @ found) % 2
        if self._edges is not None:
            found[is_free] = self._by_matching(self._edges[is_free], costs, wanted)
        if self._edges is None or ((checks @ found[is_free] + wanted) % 2).any():
            matrix, largest = (
                hstack([checks, -2 * eye_array(len(wanted))]),
                np.r_[np.ones(len(costs)), checks.sum(axis=1)],
            )
            solution = solve_integer_program(np.r_[costs, 0 * wanted], matrix, wanted, wanted, largest, gap=0)
            if solution is None:
                raise WickgraphError(
                    "impossible_shot", "No errors give a shot with its approximate decision. Decode exactly."
                )
            found[is_free] = solution[: len(costs)] > 0
        return np.asarray(found)


def likeliest_errors(model: ErrorModel, shots: Array, flips: Array, priors: Array | None) -> Array:
    """[shot, error]. A matching finds them if it can, and an integer program otherwise."""
    own = np.broadcast_to(model.probabilities if priors is None else priors, (len(shots), len(model.probabilities)))
    count, found = model.detector_count + flips.shape[1], own > 0.5
    links = [
        (row, error)
        for error, (ds, ls) in enumerate(model.effects())
        for row in (*ds, *(model.detector_count + n for n in ls))
    ]
    rows, errors = np.array(links, np.int64).reshape(-1, 2).T
    checks, wanted = (
        csc_array((np.ones(len(rows), np.int64), (rows, errors)), (count, own.shape[1])),
        np.c_[shots, flips],
    )
    block = components(count + own.shape[1], np.c_[rows, count + errors])[1][rows]
    for members in runs_of(order := stable_order(block), block[order]):
        its_rows, its_errors = np.unique(rows[members]), np.unique(errors[members])
        solver = _Block(checks[:, its_errors][its_rows].tocsc(), int(np.sum(its_rows < model.detector_count)))
        for shot in range(len(shots)):
            budget.checkpoint()
            found[shot, its_errors] = solver.solve(own[shot, its_errors], wanted[shot, its_rows].astype(np.int64))
    return found.astype(np.uint8)
