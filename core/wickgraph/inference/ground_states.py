"""The lowest energy of an Ising model, and the heaviest perfect matching."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.inputs.types import FieldsLike, GivenLike, WeightsLike
from wickgraph.models.asking import OUTPUTS, USUAL_METHOD, Accuracy
from wickgraph.models.model import Model
from wickgraph.models.problem import pose_real
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import UNSETTLED, LimitError, WickgraphError, row_error
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.tabular import Tabular


@dataclass(frozen=True)
class GroundState(Tabular):
    """What `ground_state` returns. For a batch, each attribute has a first axis for the rows.

    Attributes:
        state: [vertex] spins of +-1 or Potts states, or for the other models [edge] values.
        energy: Minus ln of that state's weight at beta = 1. For spins it is -(sum J s s' + sum h s).
        error: No state is lower by more than this. With `method="mps"` that is an estimate, and otherwise proved.
        twisted: [4] If asked for, the lowest energy with the couplings negated along no seam of a periodic lattice,
            the first axis's, the second's, and both. `error` covers all four.
        twisted_states: [4, vertex] The spins that have those energies.
    """

    state: Array
    energy: Any
    error: Any
    twisted: Array | None = None
    twisted_states: Array | None = None

    def __columns__(self) -> tuple[tuple[int, ...], dict[str, Any]]:
        return np.shape(self.energy), vars(self)


def _require_within(errors: Array, allowed: Array) -> None:
    for row in np.flatnonzero(errors > allowed)[:1]:
        cause = f"Its energy is proved only to {errors[row]:.1e}. Allow that as atol, or give whole weights."
        raise row_error(LimitError, "precision_limit", UNSETTLED, row, cause)


@isolated
def ground_state(
    model: Model,
    weights: WeightsLike | None = None,
    *,
    fields: FieldsLike | None = None,
    twisted: bool = False,
    given: GivenLike | None = None,
    method: str = USUAL_METHOD,
    batched: bool = False,
    tolerance: float | None = None,
    atol: float | None = None,
) -> GroundState:
    """Find a most probable state. Off the plane, real couplings may take exponential time.

    Args:
        model: Any model, with weights under which no state is negative.
        weights: [weight], one row.
        fields: [vertex] for an Ising model, or [vertex, state] for a Potts model.
        twisted: Whether to solve a periodic Ising lattice under all four boundary conditions.
        given: Values that the state must agree with.
        method: With "auto", dimers and ferromagnets are solved on any graph and with any fields, and other Ising
            models if they are narrow or nearly planar. "mps" searches any planar model.
        batched: Whether weights, fields and evidence may have many rows.
        tolerance, atol: With either, a state is refused whose `error` is above both `tolerance` x max(1, |energy|)
            and `atol`. By default any error is only reported.

    Returns:
        The state, its energy, and how far from the lowest that can be.

    >>> wg.ground_state(wg.Ising([(0, 1), (1, 2), (2, 0)]), [-3, -2, -1]).energy
    -4.0
    """
    problem = pose_real(model, "ground_state", weights, batched, fields=fields, given=given, method=method)
    if twisted:
        problem.host.solver.require("twisted", OUTPUTS)
        if not problem.host.states.space.has_spins:
            message = "twisted: a twist only changes the signs of these states' weights. Leave it out."
            raise WickgraphError("unsupported_output", message)
    Accuracy(1 if tolerance is None else tolerance, atol or 0)  # it refuses bad ones
    states, energies, errors = problem.lowest(twisted)
    if tolerance is not None or atol is not None:
        _require_within(errors, np.maximum((tolerance or 0) * np.maximum(1, np.abs(energies[:, 0])), atol or 0))
    if batched:
        return GroundState(states[:, 0], energies[:, 0], errors, *((energies, states) if twisted else ()))
    twists = (energies[0], states[0]) if twisted else ()
    return GroundState(states[0, 0], float(energies[0, 0]), float(errors[0]), *twists)
