"""The lowest energy of an Ising model, and the heaviest perfect matching."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.inputs.types import FieldsLike, GivenLike, WeightsLike
from wickgraph.models.dimer.model import Dimer
from wickgraph.models.ising.model import Ising
from wickgraph.models.states import posed
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.tabular import Tabular


@dataclass(frozen=True)
class GroundState(Tabular):
    """What `ground_state` returns. For a batch, each attribute has a first axis for the rows.

    Attributes:
        state: [vertex] spins of +-1, or for dimers [edge] of 0 or 1.
        energy: That state's -(sum J s s' + sum h s), or minus the sum of the matched edges' ln weights.
        error: No state is lower by more than this.
        twisted: [4] If asked for, the lowest energy with the couplings negated along no seam of a periodic lattice,
            the first axis's, the second's, and both. `error` covers all four.
        twisted_states: [4, vertex] The spins that have those energies.
    """

    state: Array
    energy: Any
    error: Any
    twisted: Array | None = None
    twisted_states: Array | None = None

    def _columns(self) -> tuple[tuple[int, ...], dict[str, Any]]:
        return np.shape(self.energy), vars(self)


@isolated
def ground_state(
    model: Ising | Dimer,
    weights: WeightsLike | None = None,
    *,
    fields: FieldsLike | None = None,
    twisted: bool = False,
    given: GivenLike | None = None,
    method: str = PFAFFIAN,
    batched: bool = False,
) -> GroundState:
    """Find a most probable state. Off the plane, real couplings may take exponential time.

    Args:
        model: An Ising or dimer model.
        weights: [edge], one row.
        fields: [vertex], for an Ising model.
        twisted: Whether to solve a periodic Ising lattice under all four boundary conditions.
        given: Spins or dimers that the state must agree with.
        method: With "auto", dimers and ferromagnets are solved on any graph and with any fields, and other Ising
            models if they are narrow or nearly planar.
        batched: Whether weights, fields and evidence may have many rows.

    Returns:
        The state, its energy, and how far from the lowest that can be.

    >>> wg.ground_state(wg.Ising([(0, 1), (1, 2), (2, 0)]), [-3, -2, -1]).energy
    -4.0
    """
    question, rows = posed(model, "ground_state", weights, None, fields, given, method, batched)
    states, energies, errors = model._lowest(question, rows, twisted)
    if batched:
        return GroundState(states[:, 0], energies[:, 0], errors, *((energies, states) if twisted else ()))
    twists = (energies[0], states[0]) if twisted else ()
    return GroundState(states[0, 0], float(energies[0, 0]), float(errors[0]), *twists)
