"""Writes reference.md from the docstrings, and the table of offers in models.md. A test fails while one is stale."""

import ast
import inspect
import re
import textwrap
from itertools import pairwise
from pathlib import Path

import wickgraph as wg
from wickgraph.inputs import types as inputs
from wickgraph.models.asking import ALWAYS, ARGUMENTS, OPERATIONS, OUTPUTS
from wickgraph.models.registry import MODELS
from wickgraph.models.solver import OFFERS
from wickgraph.topology import graph
from wickgraph_service import client

PAGE = Path(__file__).with_name("reference.md")
MODELS_PAGE = PAGE.with_name("models.md")
HEAD = """# Reference

`python docs/make_reference.py` writes this page from the docstrings. Shapes stand in square brackets, and `...` is any
number of leading axes. The examples run as tests, after `import jax, numpy as np, wickgraph as wg`, with JAX in
float64 and NumPy printing four digits.
"""


def public_objects(without):
    """Each public function, class, method and property, with its full name. `without` lists modules to skip."""
    named = [(name, getattr(wg, name)) for name in wg.__all__ if name != "gauge"]
    for module in (each for each in ("gauge", "numpyro", "sinter", "torch") if each not in without):
        named += [(f"{module}.{name}", getattr(getattr(wg, module), name)) for name in getattr(wg, module).__all__]
    named += [(f"wickgraph_service.client.{name}", getattr(client, name)) for name in client.__all__]
    for name, value in named:
        yield name, value
        yield from ((f"{name}.{member}", function) for member, function in _members(value))


def _members(value):
    """A class's own methods and properties, and those of its bases that are not public themselves."""
    for owner in getattr(value, "__mro__", ()):
        if owner is not value and (owner.__name__ in wg.__all__ or not owner.__module__.startswith("wickgraph.models")):
            return
        for member in (each.name for each in definition(owner).body if isinstance(each, ast.FunctionDef)):
            held = vars(owner)[member]
            function = held.fget if isinstance(held, property) else getattr(held, "func", getattr(value, member))
            if not member.startswith("_") and function.__doc__:  # otherwise its base class has said it all
                yield member, function


def definition(value):
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def is_property(node):
    return any("property" in ast.unparse(each) for each in node.decorator_list)


def _signature(name, node):
    if isinstance(node, ast.ClassDef):
        made = [each for each in node.body if getattr(each, "name", "") == "__init__" and name != "RemoteModel"]
        bases = f"class {name}({', '.join(map(ast.unparse, node.bases))})".removesuffix("()")
        return _signature(name, made[0]).removesuffix(" -> None") if made else bases
    arguments = "" if is_property(node) else f"({re.sub('^(self|cls)(, )?', '', ast.unparse(node.args))})"
    return f"{name}{arguments} -> {ast.unparse(node.returns)}"


def _section(name, node):
    prose, _, example = ast.get_docstring(node).partition(">>>")
    prose = re.sub(r"\n {8}", " ", prose)
    prose = re.sub(r"\n {4}([\w, ]+): ", r"\n- `\1`: ", re.sub(r"\nReturns:\n {4}", "\nReturns: ", prose))
    prose = re.sub(r"\n +", " ", prose).replace("Args:\n", "").replace("Attributes:\n", "")
    signature = textwrap.fill(_signature(name.split(".")[-1], node), 116, subsequent_indent="    ")
    level = "###" if re.search(r"[A-Z]\w*\.", name) else "##"
    return (
        f"{level} {name}\n\n```text\n{signature}\n```\n\n{prose.strip()}\n"
        + f"\n```pycon\n>>>{example}\n```\n" * bool(example)
    )


def _input_types():
    rows = ["## Types of arguments\n\n| Type | Meaning |\n|---|---|"]
    for module in (inputs, graph):
        body = ast.parse(inspect.getsource(module)).body
        for alias, text in pairwise(body):
            if isinstance(alias, ast.AnnAssign) and ast.unparse(alias.annotation) == "TypeAlias":
                rows.append(f"| `{alias.target.id}` | {' '.join(text.value.value.split())} |")
    return "\n".join(rows) + "\n"


def reference():
    """PyTorch is an extra, so its module is read and not imported."""
    sections = [(name, definition(value)) for name, value in public_objects(without=["torch"])]
    in_torch = ast.parse(Path(wg.__file__).with_name("torch.py").read_text()).body
    sections += [(f"torch.{node.name}", node) for node in in_torch if getattr(node, "name", "_")[0] != "_"]
    sections.sort(key=lambda section: section[0].lower().split("."))
    return "\n".join([HEAD, _input_types(), *(_section(*section) for section in sections)])


def models_page():
    """The page as it is, with a fresh table of what each model offers."""
    rows = [["Offers", *(f"`{model.__name__}`" for model in MODELS.values())], ["---"] * (len(MODELS) + 1)]
    reasons = {}
    for name in (*OUTPUTS[len(ALWAYS) :], *ARGUMENTS, *OPERATIONS):
        rows.append([f"`{name}=`" if name in ARGUMENTS else f"`{name}()`" if name in OPERATIONS else f"`{name}`"])
        for model, kind in MODELS.items():
            number = name in OFFERS[model] or reasons.setdefault(kind.__solver__.reason(name), len(reasons) + 1)
            rows[-1].append("yes" if number is True else f"({number})")
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    table += "\n" + "".join(f"{number}. {reason}.\n" for reason, number in reasons.items())
    return re.sub(r"\| Offers \|.*\n(\|.*\n)*(\n(\d+\. .*\n)+)?", lambda _: table, MODELS_PAGE.read_text())


if __name__ == "__main__":
    PAGE.write_text(reference())
    MODELS_PAGE.write_text(models_page())
