"""Replies as tables, CSV or JSON."""

import csv
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import orjson
from rich.cells import cell_len

import wickgraph as wg
from wickgraph_service.wire.json_text import Content

Rows = list[dict[str, Any]]

TWISTS = ("twist_first", "twist_second", "twist_both")
ON_VERTICES = ("ising", "potts")  # the models whose states are not on the edges


class Label(str):
    """A vertex label that is text."""


def what_was_read(instances: list[wg.Instance], arguments: Namespace) -> str:
    first = instances[0]
    size = (
        f"{first.graph.vertex_count} vertices, {first.graph.edge_count} edges"
        if len(instances) == 1
        else f"{len(instances)} graphs"
    )
    convention = first.convention if arguments.model in ("ising", first.model) else "weights as written"
    if getattr(arguments, "weights", None):
        convention = f"weights from {arguments.weights}, {'negated' if arguments.negate else 'as written'}"
    elif first.weights is None and arguments.model in (*ON_VERTICES, "dimer") and arguments.command != "fit":
        convention += "; all are 1" if arguments.lattice else "; the file has none, so all are 1"
    fields = f", {sum(map(bool, first.fields))} fields" if first.fields and not first.states else ""
    verb = "Made a" if arguments.lattice else "Read"
    return " ".join([f"{verb} {first.format}: {size}{fields}; {convention}.", *first.notes])


def _label(label: Any) -> Any:
    return Label(label) if isinstance(label, str) else label


def by_item(graph: wg.Graph, on_vertices: bool | None, columns: dict[str, list[Any]]) -> Rows:
    """One row for each vertex, for each edge, or with None for each weight."""
    if on_vertices is None:
        names: Rows = [{"weight": index} for index in range(max(map(len, columns.values())))]
    elif on_vertices:
        names = [{"vertex": _label(vertex)} for vertex in graph.vertices]
    else:
        names = [{"from": _label(a), "to": _label(b)} for a, b in graph.edges]
    return [
        name | {title: column[index] if column else None for title, column in columns.items()}
        for index, name in enumerate(names)
    ]


def scalars(reply: Content) -> Rows:
    return [{name: value for name, value in reply.items() if isinstance(value, int | float)}]


def estimated_marginals(arguments: Namespace, graph: wg.Graph, reply: Content) -> Rows:
    is_asked = arguments.marginals and reply.get("marginals") is not None
    return by_item(graph, True, {"marginal": reply["marginals"]}) if is_asked else []


def _readable(name: str, value: Any) -> str:
    if isinstance(value, float) and name.endswith(("error", "size")) and name != "log_error":
        return f"{value:.1e}" if name.endswith("error") else f"{value:.0f}"
    text = "" if value is None else f"{value:.12g}" if name == "beta" else str(value)
    return text if text.isprintable() else repr(text)


def _print_table(rows: Rows) -> None:
    cells = [list(rows[0]), *([_readable(name, row.get(name)) for name in rows[0]] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        print("  ".join(" " * (width - cell_len(cell)) + cell for cell, width in zip(line, widths, strict=True)))


def _for_spreadsheet(value: Any) -> Any:
    """A leading apostrophe keeps a label from being run as a formula or turned into a number or a date."""
    is_plain_word = isinstance(value, Label) and value[:1].isalpha() and value.upper() not in ("TRUE", "FALSE")
    return f"'{value}" if isinstance(value, Label) and not is_plain_word else value


class _WithLineFeeds:
    """The csv module quotes a carriage return only if its own lines end in one."""

    def write(self, line: str) -> None:
        sys.stdout.write(line.removesuffix("\r\n") + "\n")


def write_rows(rows: Rows, as_csv: bool) -> None:
    if not as_csv:
        _print_table(rows)
        return
    writer = csv.DictWriter(_WithLineFeeds(), list({name: None for row in rows for name in row}))
    writer.writeheader()
    writer.writerows({name: _for_spreadsheet(value) for name, value in row.items()} for row in rows)


def write(
    arguments: Namespace, tables: Callable[..., tuple[Rows, Rows]], instances: list[wg.Instance], replies: list[Content]
) -> None:
    summaries: Rows = []
    details: Rows = []
    for number, (instance, reply) in enumerate(zip(instances, replies, strict=False), 1):
        if arguments.json:
            source = {name: getattr(instance, name) for name in ("format", "convention", "notes")}
            source |= {"vertices": instance.graph.vertex_count, "edges": instance.graph.edge_count}
            print(orjson.dumps(reply | {"source": source}).decode())
            continue
        if "code" in reply:
            continue
        summary, detail = tables(arguments, instance.graph, reply)
        if arguments.csv and len(summary) == 1:  # one file has room for one table
            detail = [row | summary[0] for row in detail]
        for rows, more in ((summaries, summary), (details, detail)):
            rows += [{"graph": number} | row for row in more] if len(instances) > 1 else more
    if arguments.csv and (rows := details or summaries):
        write_rows(rows, True)
        return
    for number, rows in enumerate(filter(None, (summaries, details))):
        print(end="\n" * number)
        _print_table(rows)
