"""The commands that read a file, one in each module."""

from wickgraph_service.cli.commands import bound, evaluate, fit, ground_state, sample

COMMANDS = {module.COMMAND.name: module.COMMAND for module in (evaluate, sample, ground_state, fit, bound)}
