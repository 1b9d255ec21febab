"""A table of cells, from text or a sheet, as an edge list or as a matrix."""

from wickgraph.formats.edge_list import read_edge_table
from wickgraph.formats.instance import Instance, Options, two_readings
from wickgraph.formats.long_edge_list import read_long_edge_list
from wickgraph.formats.matrix import read_matrix_table, square_part
from wickgraph.formats.neighbours import Lists, lists_in, several_tables
from wickgraph.formats.text import Table, content_lines, read_table
from wickgraph.runtime.errors import WickgraphError

_DOUBT = "these lines may be a matrix or a list of edges"


def _small_square(table: Table, options: Options, notes: list[str]) -> Instance:
    """Two or three lines of as many numbers. Only a matrix of couplings without fields is a rival to the edge list."""
    readings: dict[str, Instance | WickgraphError] = {}
    for name, read in (("matrix", read_matrix_table), ("edge-list", read_edge_table)):
        try:
            readings[name] = read(table, options, notes.copy())
        except WickgraphError as error:
            readings[name] = error
    matrix, edges = readings.values()
    is_hollow = all(table.whole(row.cells[number]) == 0 for number, row in enumerate(table.rows))
    if isinstance(matrix, Instance) and isinstance(edges, Instance) and is_hollow and len(table.rows) == 3:
        raise two_readings(table.rows[0].line, _DOUBT, "--format matrix or --format edge-list")
    if isinstance(edges, Instance):
        return edges
    if isinstance(matrix, Instance) and is_hollow and len(table.rows) == 2 and edges.code == "ambiguous_file":
        doubt = "these lines may be the matrix of one edge, or list an edge in both directions"
        raise two_readings(table.rows[0].line, doubt, "--format matrix, or --both-directions keep-one or add")
    if isinstance(matrix, Instance) and (len(table.rows) == 3 or edges.code != "ambiguous_file"):
        matrix.notes.append(f"{_DOUBT.capitalize()}. They were read as a matrix; --format edge-list says otherwise.")
        return matrix
    raise edges


def read_cells(table: Table, options: Options, notes: list[str]) -> Instance:
    square = None if options.format == "edge-list" else square_part(table)
    if options.format == "matrix" or (square and (len(square[1]) > 3 or len(square[1]) < len(table.rows))):
        return read_matrix_table(table, options, notes)
    if square and len(table.rows) > 1 and options.header is None and options.both_directions is None:
        return _small_square(table, options, notes)
    return read_edge_table(table, options, notes)


def _lists_or_cells(table: Table, lists: Lists, options: Options, notes: list[str]) -> Instance:
    """For a table that reads as lists of neighbours. If its lines are of one length, it may hold edges instead."""
    if len({len(row.cells) for row in table.rows[1:]}) > 1 or len(table.rows[-1].cells) == 1:
        return lists.instance(notes)
    try:
        instance = read_cells(table, options, own_notes := notes.copy())
    except WickgraphError as error:
        if error.code not in ("invalid_file", "ambiguous_file") or len(table.rows[0].cells) == 2:
            raise
        return lists.instance(notes)
    if len(table.rows[0].cells) == 1 and lists.is_symmetric:
        doubt = f"this may be a {lists.name}, or a list of edges under a count"
        raise two_readings(table.rows[0].line, doubt, "--format neighbours or --format edge-list")
    own_notes.append("These lines could also be lists of neighbours; --format neighbours reads them so.")
    return instance


def read_delimited(text: str, options: Options, notes: list[str]) -> list[Instance]:
    if instance := read_long_edge_list(text, options, notes):
        return [instance]
    table = read_table(content_lines(text))
    is_open = options.format is None and options.header is None and options.both_directions is None
    if is_open and (instances := several_tables(table, options, notes)):
        return instances
    if is_open and (lists := lists_in(table, text, options)):
        return [_lists_or_cells(table, lists, options, notes)]
    return [read_cells(table, options, notes)]
