"""What a client needs to put a service in the ladder's place. It may change between releases."""

from wickgraph.accuracy.route import SAMPLE_TOLERANCE, Drawing
from wickgraph.autodiff.lists import ListFunction
from wickgraph.autodiff.row_function import CallRows, RowFunction
from wickgraph.decoding.engine import Engine, impossible_shot
from wickgraph.decoding.hosts import DecodingHost
from wickgraph.inference.fitting import fitted_spins, read_start
from wickgraph.inference.moments import read_moments, read_shares, rows_of_moments
from wickgraph.inference.samples import sample_type
from wickgraph.inference.structure import samples_and_spins
from wickgraph.inputs.labels import by_number
from wickgraph.inputs.numbers import require_unmasked
from wickgraph.inputs.states import read_weighted_samples
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, PairsLike, WeightsLike
from wickgraph.matchgates.reading import number_legs
from wickgraph.models.asking import USUAL, USUAL_METHOD, Accuracy, Asking, Question
from wickgraph.models.evaluation import evaluate
from wickgraph.models.ising.wick_estimate import WICK_ESTIMATE
from wickgraph.models.many import arguments_for_each, named_fault
from wickgraph.models.many_graphs import ManyGraphs, log_z_in_jax
from wickgraph.models.model import register_with_jax
from wickgraph.models.part import Part
from wickgraph.models.problem import Host, Problem, host_of, pose
from wickgraph.models.result import Lowest
from wickgraph.models.solver import Solver
from wickgraph.topology.cells import as_cell, describe_cell
from wickgraph.topology.graph import GraphLike

__all__ = [
    "SAMPLE_TOLERANCE",
    "USUAL",
    "USUAL_METHOD",
    "WICK_ESTIMATE",
    "Accuracy",
    "Asking",
    "CallRows",
    "DecodingHost",
    "Drawing",
    "Engine",
    "FieldsLike",
    "GivenLike",
    "GraphLike",
    "Host",
    "ListFunction",
    "Lowest",
    "ManyGraphs",
    "NumbersLike",
    "PairsLike",
    "Part",
    "Problem",
    "Question",
    "RowFunction",
    "Solver",
    "WeightsLike",
    "arguments_for_each",
    "as_cell",
    "by_number",
    "describe_cell",
    "evaluate",
    "fitted_spins",
    "host_of",
    "impossible_shot",
    "log_z_in_jax",
    "named_fault",
    "number_legs",
    "pose",
    "read_moments",
    "read_shares",
    "read_start",
    "read_weighted_samples",
    "register_with_jax",
    "require_unmasked",
    "rows_of_moments",
    "sample_type",
    "samples_and_spins",
]
