"""What the command line needs beyond the public names and what a server does. It may change between releases."""

from wickgraph.benchmark.batches import batch_table
from wickgraph.decoding.decoder import METHODS as DECODING_METHODS
from wickgraph.decoding.error_model import text_of_dem
from wickgraph.decoding.reading import read_priors
from wickgraph.doctor import examination
from wickgraph.formats.instance import AS_WRITTEN
from wickgraph.formats.quadratic import spins_of_states
from wickgraph.formats.reading import content_of, naming
from wickgraph.formats.shots import SHOT_FORMATS, read_observable_file, read_shot_file, shot_format_of
from wickgraph.formats.text import decode
from wickgraph.formats.weight_rows import given_from, rows_from, samples_from, spins_in
from wickgraph.inference.fitting import fitted_spins
from wickgraph.inference.moments import terms_of
from wickgraph.inputs.labels import Numbered
from wickgraph.inputs.numbers import read_real_row
from wickgraph.inputs.states import StateSpace
from wickgraph.models.registry import state_space
from wickgraph.runtime.disk_cache import LEVEL_TO_BUILD, LEVELS
from wickgraph.runtime.errors import in_row
from wickgraph.topology.cells import CELL_NAMES
from wickgraph.topology.graph import edges_of, vertices_of

__all__ = [
    "AS_WRITTEN",
    "CELL_NAMES",
    "DECODING_METHODS",
    "LEVELS",
    "LEVEL_TO_BUILD",
    "SHOT_FORMATS",
    "Numbered",
    "StateSpace",
    "batch_table",
    "content_of",
    "decode",
    "edges_of",
    "examination",
    "fitted_spins",
    "given_from",
    "in_row",
    "naming",
    "read_observable_file",
    "read_priors",
    "read_real_row",
    "read_shot_file",
    "rows_from",
    "samples_from",
    "shot_format_of",
    "spins_in",
    "spins_of_states",
    "state_space",
    "terms_of",
    "text_of_dem",
    "vertices_of",
]
