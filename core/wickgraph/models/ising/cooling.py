"""What a low temperature tells about the ground states of a model on a surface."""

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.combinatorics.joins import Matcher
from wickgraph.kernel.backends import sweep_seconds
from wickgraph.kernel.exact.modular import coefficients_modulo, primes_for
from wickgraph.models.freezing import telling_beta, typical_size
from wickgraph.models.ising.polynomial import SpinPolynomial
from wickgraph.models.ising.reductions import HighTemperature, frustrated_edges
from wickgraph.models.ising.samples import sample_spins
from wickgraph.models.ising.stand_ins import energy_step, log_odds_of_flips
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.topology.embedding import Embedding, spanning_forest

_SAMPLES = 4
_FIRST_BETA = 3  # times a typical coupling


def _rigid_edges(embedding: Embedding, whole: Array, unsatisfied: Array) -> Array:
    """Edges on which all ground states of the best boundary conditions agree with this one.

    Each round breaks the ties so that as many of the remaining edges change as can.
    """
    scale, is_rigid = len(whole) + 1, whole != 0
    count, face = embedding.faces
    if not Matcher(count, face.reshape(-1, 2), scale * np.abs(whole) + 1).is_exact:
        return np.zeros(len(whole), bool)
    while True:
        budget.checkpoint()
        tilted = scale * whole + np.sign(whole) * np.where(unsatisfied, 1, -1) * is_rigid
        changed = (frustrated_edges(embedding, tilted) != unsatisfied) & is_rigid
        if not changed.any():
            return np.asarray(is_rigid)
        is_rigid &= ~changed


def misses_lowest_of_any_boundary(embedding: Embedding, whole: Array) -> bool:
    """True is a proof that no state has that energy: around some cycle, no spins satisfy the rigid edges."""
    unsatisfied = frustrated_edges(embedding, whole)
    is_rigid = _rigid_edges(embedding, whole, unsatisfied)
    forest = spanning_forest(embedding.vertex_count, embedding.edges, is_rigid)
    return bool(forest.around_cycles(embedding.edges, ((whole < 0) != unsatisfied).astype(np.int64))[is_rigid].any())


def lowest_by_counting(embedding: Embedding, whole: Array) -> int:
    """The lowest energy whose count of states is not 0 modulo a prime that the couplings choose.

    A lower one is missed only if that prime of 24 bits divides its count.
    """
    least, fewest_kept = (int(np.abs(whole[frustrated_edges(embedding, sign * whole)]).sum()) for sign in (1, -1))
    total, spins = int(np.abs(whole).sum()), SpinPolynomial(embedding, whole.astype(np.int64), 0)
    lowest = least + (spins.lowest - least) % spins.stride
    powers = range(lowest, total - fewest_kept + 1, spins.stride)
    prime = int(np.random.default_rng(np.abs(whole).astype(np.int64) + (whole < 0)).choice(primes_for(4096)))
    return 2 * powers[int(np.flatnonzero(coefficients_modulo(spins.at, powers, prime, len(whole)))[0])] - total


def ground_state_from_samples(model: HighTemperature, whole: Array) -> Array:
    """For small whole couplings, in polynomial time: s s' on each edge of a cold sample that has the lowest energy.

    Matchings mostly prove that it has. If they do not, the states at each energy are counted.
    """
    embedding, rng, typical = model.embedding, np.random.default_rng(0), typical_size(whole)
    step = energy_step(embedding, whole)
    bound = 2 * np.abs(whole[frustrated_edges(embedding, whole)]).sum() - np.abs(whole).sum()
    beta, has_matched, has_counted = _FIRST_BETA / typical, False, False
    while True:
        spins = sample_spins(model, Rows.of(whole, beta), _SAMPLES, rng)
        products = np.pad(spins, ((0, 0), (0, model.fixed_spins)), constant_values=1)[:, embedding.edges].prod(axis=2)
        best = products[(products @ whole).argmax()]
        lower = -(best @ whole) - step  # the next energy down
        if lower == bound and not (has_matched or has_counted):
            has_matched = True
            with budget.until(
                budget.after(np.abs(whole).sum() / (2 * step) * sweep_seconds(len(whole), embedding.genus))
            ):
                bound += misses_lowest_of_any_boundary(embedding, whole)  # in a part of the time that counting takes
        if lower >= bound and beta * typical > _FIRST_BETA and not has_counted:
            bound, has_counted = lowest_by_counting(embedding, whole), True
        if lower < bound:
            return np.asarray(best)
        beta *= 1.5


def frozen_edges(model: HighTemperature, couplings: Array) -> tuple[Array, Array]:
    """s s' on each edge of a low state, and the edges on which all ground states agree with it.

    A ground state is at least as probable as that state. So it has no value of an edge that is less probable still.
    """
    beta = telling_beta(model.embedding.vertex_count, typical_size(couplings))
    products, log_odds = log_odds_of_flips(model, Rows.of(couplings, beta))
    return products, log_odds < 0
