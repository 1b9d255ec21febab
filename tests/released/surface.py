"""The public surface as a set of facts. To record a release: `python tests/released/surface.py > NAME.txt`."""

import argparse
import dataclasses
import inspect
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import wickgraph as wg
from serving import serve
from wickgraph_service import client
from wickgraph_service.cli.arguments import parser
from wickgraph_service.settings import Settings


def _call_facts(name, function):
    yield name
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(parameters):
        if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            yield f"{name} takes further {'keywords' if each.kind == each.VAR_KEYWORD else 'arguments'}"
            continue
        yield f"{name} takes {each.name}"
        if each.kind != each.KEYWORD_ONLY:
            yield f"{name} has {each.name} at {place}"
        yield f"{name} requires {each.name}" if each.default is each.empty else f"{name} {each.name}={each.default!r}"


def python_facts():
    for prefix, module in (("wg", wg), ("gauge", wg.gauge), ("client", client)):
        for name in module.__all__:
            value, name = getattr(module, name), f"{prefix}.{name}"
            if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
                yield name
                continue
            yield from _call_facts(name, value)
            if dataclasses.is_dataclass(value):
                yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
            for member in dir(value) if inspect.isclass(value) else ():
                if not member.startswith("_") and not hasattr(tuple, member):
                    found = getattr(value, member)
                    is_method = inspect.isfunction(found) or inspect.ismethod(found)
                    yield from _call_facts(f"{name}.{member}", found) if is_method else [f"{name}.{member}"]


def command_facts(command=None, name="wickgraph"):
    for action in (command or parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child, its_parser in action.choices.items():
                yield from command_facts(its_parser, child)
            continue
        for flag in action.option_strings or [action.dest]:
            yield f"{name} requires {flag}" if action.required else f"{name} {flag}={action.default!r}"
            yield from (f"{name} {flag} {choice}" for choice in action.choices or ())


def setting_facts():
    return (f"WICKGRAPH_{name.upper()}" for name in Settings.model_fields)


def _schema_facts(document, name, schema, is_request):
    if "$ref" in schema:
        schema = document["components"]["schemas"][schema["$ref"].split("/")[-1]]
    yield from (
        f"{name} may be {value}" for value in schema.get("enum", [schema["const"]] if "const" in schema else [])
    )
    if "type" in schema:
        yield f"{name} may be of type {schema['type']}"
    for part in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
        yield from _schema_facts(document, name, part, is_request)
    if isinstance(schema.get("items"), dict):
        yield from _schema_facts(document, f"{name}[]", schema["items"], is_request)
    yield from (f"{name} {'requires' if is_request else 'always has'} {field}" for field in schema.get("required", ()))
    for field, part in schema.get("properties", {}).items():
        if is_request and part.get("default") is not None and "$ref" not in part:
            yield f"{name}.{field}={part['default']!r}"
        yield from _schema_facts(document, f"{name}.{field}", part, is_request)


def http_facts(server):
    document = server.get("/openapi.json").json()
    for path, methods in document["paths"].items():
        for method, route in methods.items():
            yield (name := f"{method.upper()} {path}")
            for each in route.get("parameters", ()):
                yield f"{name} {'requires' if each['required'] else 'takes'} {each['name']}"
            for side, body in (("request", route.get("requestBody", {})), ("reply", route["responses"].get("200", {}))):
                for content in body.get("content", {}).values():
                    yield from _schema_facts(document, f"{name} {side}", content["schema"], side == "request")
    for side in ("inputs", "outputs"):
        yield from (f"{side} {sorted(tensor.items())}" for tensor in server.get("/v2/models/ising").json()[side])
    edge = {"graph": {"edges": [[0, 1]]}, "model": "ising", "weights": [1]}
    for route in ("evaluate", "sample", "bound"):
        server.post(f"/v1/{route}", json=edge)
    for line in server.get("/metrics").text.splitlines():
        if line.startswith("wickgraph_"):
            metric, _, labels = line.rsplit(" ", 1)[0].removesuffix("}").partition("{")
            yield metric
            for label in filter(None, labels.split(",")):
                yield f"{metric} {label if label.startswith('lane') else label.partition('=')[0]}"


def facts(server):
    return {*python_facts(), *command_facts(), *setting_facts(), *http_facts(server)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, serve(scratch) as running:
        print(*sorted(facts(running)), sep="\n")
