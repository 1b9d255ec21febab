"""The commands that read a file, one in each module."""

from wickgraph_service.cli.commands import (
    approximate,
    bound,
    density_of_states,
    evaluate,
    fit,
    ground_state,
    planar_subgraph,
    sample,
)

COMMANDS = {
    module.COMMAND.name: module.COMMAND
    for module in (evaluate, sample, ground_state, density_of_states, fit, bound, approximate, planar_subgraph)
}
