"""Describes what a program can use: Python names, commands, config keys, topics, messages and routes."""

import ast
import dataclasses
import enum
import inspect
import re
import sys
import textwrap

import msgspec
import typer

from agent.cli import build_app
from agent.config import Config
from agent.mqtt import asyncapi

_PLAIN = (type(None), bool, int, float, str, tuple)


def _ours(thing):
    return str(getattr(thing, "__module__", "")).split(".")[0] in ("agent", "replay")


def defined_names(module):
    """What a module defines. A package also offers what it imports from the project."""
    names = set()
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = (each for each in ast.walk(node) if isinstance(each, ast.Name) and type(each.ctx) is ast.Store)
            names |= {target.id for target in targets if hasattr(module, target.id)}
        elif isinstance(node, ast.ImportFrom) and hasattr(module, "__path__"):
            names |= {each.name for each in node.names if node.module.split(".")[0] in ("agent", "replay")}
    return sorted(name for name in names if not name.startswith("_"))


def parameters(function):
    """Each as `name` or `name=default`. One that must be given by keyword starts with a colon."""
    marks = {"KEYWORD_ONLY": ":", "VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}
    described = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = parameter.default
        shown = "" if default is parameter.empty else f"={default!r}" if type(default) in _PLAIN else "=..."
        described.append(f"{marks.get(parameter.kind.name, '')}{name}{shown}")
    return described


def attributes(kind):
    """All that instances have from our own classes, with what their methods assign to `self`."""
    names = set(getattr(kind, "__struct_fields__", ()))
    for base in filter(_ours, kind.__mro__):
        if getattr(sys.modules[base.__module__], base.__name__, None) is base:
            source = textwrap.dedent(inspect.getsource(base))
            names |= {*vars(base), *vars(base).get("__annotations__", ())}
            names |= {
                node.attr
                for node in ast.walk(ast.parse(source))
                if isinstance(node, ast.Attribute) and type(node.ctx) is ast.Store and ast.unparse(node.value) == "self"
            }
    return sorted(name for name in names if not name.startswith("_") or name == "__call__")


def describe(thing):
    """A function is its parameters, a class a table of its members, and a constant is None."""
    if not (callable(thing) and _ours(thing)):
        return None
    if not inspect.isclass(thing):
        return parameters(thing)
    members = {
        name: parameters(member) if inspect.isfunction(getattr(member, "__func__", member)) else None
        for name in attributes(thing)
        for member in [getattr(thing, name, None)]
    }
    built_by_fields = dataclasses.is_dataclass(thing) or issubclass(thing, msgspec.Struct | tuple)
    own_constructor = _ours(thing.__init__) and not issubclass(thing, enum.Enum)
    if built_by_fields or own_constructor:
        members["(constructor)"] = parameters(thing)
    if issubclass(thing, tuple):
        members["(length)"] = len(thing._fields)  # programs unpack tuples, so they cannot grow
    return members


def commands():
    """For each command, its arguments in order and its flags, with what each takes."""
    root = typer.main.get_command(build_app())
    described = {}
    for name, command in {"": root, **root.commands}.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        described[name] = {
            label: {
                "required": each.required,
                "values": 0 if getattr(each, "is_flag", False) else each.nargs,
                "repeats": each.multiple,
            }
            for each in command.params
            for label in ([f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts)
        }
    return described


def config_defaults():
    return {
        f"{section}.{key}": value
        for section, table in msgspec.json.decode(msgspec.json.encode(Config())).items()
        for key, value in table.items()
    }


def config_choices():
    return {
        f"{section.name}.{key.name}": sorted(values)
        for section in msgspec.inspect.type_info(Config).fields
        for key in section.type.fields
        if (values := getattr(key.type, "values", None))
    }


def topics():
    """Each topic, whether it is retained, and its message's fields with their types."""
    document = asyncapi.document()
    schemas = document["components"]["schemas"]

    def kinds(field):
        if "anyOf" in field:
            return sorted(kind for option in field["anyOf"] for kind in kinds(option))
        if "enum" in field:
            return [repr(value) for value in field["enum"]]
        return [field.get("type") or re.sub(".*/", "", field["$ref"])]

    def fields(schema):
        return {name: kinds(field) for name, field in schemas[schema]["properties"].items()}

    return {
        channel["address"]: {
            "retained": document["operations"][name]["bindings"]["mqtt"]["retain"],
            "required": schemas[schema]["required"],
            "fields": fields(schema),
        }
        for name, channel in document["channels"].items()
        for schema in [re.sub(".*/", "", channel["messages"][name]["payload"]["$ref"])]
    }
