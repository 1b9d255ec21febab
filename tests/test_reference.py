"""The docstrings of the public names are complete and true, and the reference is made from them."""

import ast
import dataclasses
import doctest
import inspect
import re
from importlib.util import find_spec

import jax
import make_reference
import numpy as np
import pytest

import wickgraph as wg
from wickgraph_service.client import Client

PUBLIC = dict(make_reference.public_objects(without=[name for name in ("numpyro", "torch") if not find_spec(name)]))


def test_the_reference_is_fresh():
    assert make_reference.PAGE.read_text() == make_reference.reference(), "Run python docs/make_reference.py."


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name, server, x64):
    value, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    node = make_reference.definition(value)
    is_record = dataclasses.is_dataclass(value)
    if not (make_reference.is_property(node) or name.endswith((".close", ".RemoteModel"))):
        parameters = {} if name.endswith(("LimitError", "NotPlanarError")) else inspect.signature(value).parameters
        for parameter in set(parameters) - {"self"}:
            assert re.search(rf"^    [\w, ]*\b{parameter}\b[\w, ]*: ", text, re.MULTILINE), parameter
        assert ">>>" in text or is_record  # whose function has the example
    if isinstance(node, ast.FunctionDef):
        assert not re.search(r": Any\b|-> Any\b", f"{ast.unparse(node.args)} -> {ast.unparse(node.returns)}")
    names = {"jax": jax, "np": np, "wg": wg, "Client": Client, "url": server.url}
    with np.printoptions(precision=4, suppress=True):
        assert not doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, name, None, 0)).failed
