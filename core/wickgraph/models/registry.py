"""The models by name. The service, its client and the command line offer whatever is listed here."""

from typing import Any

from wickgraph.inputs.states import StateSpace
from wickgraph.models.dimer.model import Dimer
from wickgraph.models.ice.model import Ice
from wickgraph.models.ising.model import Ising
from wickgraph.models.model import Model
from wickgraph.models.potts.model import Potts
from wickgraph.models.solver import StateSolver
from wickgraph.models.tables.model import Tables
from wickgraph.models.wick.model import Wick
from wickgraph.models.x_matching import XMatching
from wickgraph.topology.graph import Graph

MODELS: dict[str, type[Model]] = {
    model.__solver__.name: model for model in (Wick, Ising, Dimer, Ice, XMatching, Tables, Potts)
}


def models_offering(name: str) -> tuple[str, ...]:
    """Give the names of the models that have an output, an argument or an operation."""
    return tuple(each for each, model in MODELS.items() if name in model.__solver__.offers)


def state_space(model: str, graph: Graph, **settings: Any) -> StateSpace | None:
    """Say how the states of the model of this name are written, if it has any."""
    solver = MODELS[model](graph, **settings).__host__.solver
    return solver.space if isinstance(solver, StateSolver) else None
