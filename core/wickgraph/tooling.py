"""What the command line needs beyond the public names and what a server does. It may change between releases."""

from wickgraph.benchmark.batches import batch_table
from wickgraph.decoding.decoder import METHODS as DECODING_METHODS
from wickgraph.decoding.error_model import text_of_dem
from wickgraph.decoding.reading import read_priors
from wickgraph.doctor import examination
from wickgraph.formats.instance import AS_WRITTEN
from wickgraph.formats.shots import SHOT_FORMATS, read_observable_file, read_shot_file, shot_format_of
from wickgraph.inputs.numbers import read_real_row
from wickgraph.runtime.errors import in_row
from wickgraph.topology.cells import CELL_NAMES

__all__ = [
    "AS_WRITTEN",
    "CELL_NAMES",
    "DECODING_METHODS",
    "SHOT_FORMATS",
    "batch_table",
    "examination",
    "in_row",
    "read_observable_file",
    "read_priors",
    "read_real_row",
    "read_shot_file",
    "shot_format_of",
    "text_of_dem",
]
