"""The models by name. The service, its client and the command line offer whatever is listed here."""

from wickgraph.models.dimer.model import Dimer
from wickgraph.models.ice import Ice
from wickgraph.models.ising.model import Ising
from wickgraph.models.model import Model
from wickgraph.models.tables.model import Tables
from wickgraph.models.wick import Wick
from wickgraph.models.x_matching import XMatching

MODELS: dict[str, type[Model]] = {
    "wick": Wick,
    "ising": Ising,
    "dimer": Dimer,
    "ice": Ice,
    "x_matching": XMatching,
    "tables": Tables,
}
