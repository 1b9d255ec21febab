"""import-linter holds the layers. This holds the files within them."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def imports_of(path):
    """Also those inside functions, and those for the type checker alone."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_files_import_each_other():
    files = {
        ".".join(path.relative_to(ROOT / top).with_suffix("").parts).removesuffix(".__init__"): path
        for top in ("core", "service")
        for path in (ROOT / top).rglob("*.py")
    }
    needs = {
        module: {name if name in files else name.rpartition(".")[0] for name in imports_of(path)} & files.keys()
        for module, path in files.items()
    }
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("wickgraph.kernel.network") < order.index("wickgraph.models.wick.model")
