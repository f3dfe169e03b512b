"""The facts that can be read from the code: commands, settings, phases and the public Python names."""

import dataclasses
import inspect
import types
import typing

import msgspec
import numpy
import pydantic
import typer

from tests.released import internals
from tests.released.promises import new_facts

_PROTOCOLS = ("__init__", "__iter__", "__aiter__", "__enter__", "__exit__", "__aenter__", "__aexit__")
_MADE_BY_FUNCTIONS = ("Subscription", "Board", "Day")


def commands():
    facts = new_facts()
    _add_command(facts, "ittod", typer.main.get_command(internals.app))
    return facts


def _add_command(facts, name, command):
    facts[name].add("is a command")
    position = 0
    for parameter in command.params:
        spellings = parameter.opts + parameter.secondary_opts
        if spellings[0].startswith("-"):
            label = spellings[0]
            for spelling in spellings:
                facts[f"{name} {spelling}"] |= _about_option(parameter, negated=spelling in parameter.secondary_opts)
        else:
            position += 1
            label = f"argument {position}"
            facts[name].add(f"takes {label}")
            if parameter.nargs == -1:
                facts[name].add(f"repeats {label}")
        if parameter.required:
            facts[name].add(f"requires {label}")
    if hasattr(command, "list_commands"):
        context = command.context_class(command)
        for word in command.list_commands(context):
            _add_command(facts, f"{name} {word}", command.get_command(context, word))


def _about_option(option, negated):
    if option.is_flag:
        return {"turns off" if negated else "turns on", f"default {option.default}"}
    facts = {"takes a value"}
    if option.default is not None:
        facts.add(f"default {option.default}")
    if option.multiple:
        facts.add("repeats")
    if option.envvar:
        facts.add(f"reads ${option.envvar}")
    return facts


def settings():
    facts = new_facts()
    _add_section(facts, "config", internals.Config)
    return facts


def _add_section(facts, name, section):
    for key, annotation, required, default in _keys_of(section):
        facts[name].add(f"has {key}")
        if required:
            facts[name].add(f"requires {key}")
        if inner := _section_in(annotation):
            _add_section(facts, f"{name}.{key}", inner)
            continue
        if not required and default is not None:
            facts[f"{name}.{key}"].add(f"default {default}")
        if typing.get_origin(annotation) is typing.Literal:
            facts[f"{name}.{key}"] |= {f"accepts {word}" for word in typing.get_args(annotation)}


def _keys_of(section):
    if dataclasses.is_dataclass(section):
        annotations = typing.get_type_hints(section)
        for field in dataclasses.fields(section):
            required = field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING
            yield field.name, annotations[field.name], required, field.default
    else:
        for key, field in section.model_fields.items():
            yield key, field.annotation, field.is_required(), field.default


def _section_in(annotation):
    if inspect.isclass(annotation):
        is_section = dataclasses.is_dataclass(annotation) or issubclass(annotation, pydantic.BaseModel)
        return annotation if is_section else None
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)


def phases():
    return {
        name: {f"has state {state}", "is stale" if stale else "is fresh"} for name, state, stale in internals.phases()
    }


def python_names(module):
    facts = new_facts()
    for name in module.__all__:
        facts[module.__name__].add(f"has {name}")
        value = getattr(module, name)
        if inspect.isclass(value):
            _add_class(facts, name, value, module.__all__)
        elif callable(value):
            facts[name] |= _about_call(value)
    return facts


def _add_class(facts, name, kind, public_names):
    bases = [base for base in kind.__mro__[1:] if base.__name__ in public_names or base.__module__ == "builtins"]
    facts[name] |= {f"derives from {base.__name__}" for base in bases}
    if issubclass(kind, msgspec.Struct):
        facts[name] |= _about_fields(kind)
        for field in kind.__struct_fields__:
            facts[f"{name}.{field}"] |= {f"may be {each}" for each in _types_of(kind, field)}
    for member in dir(kind):
        value = getattr(kind, member)
        if member.startswith("_") and member not in _PROTOCOLS:
            continue
        if isinstance(value, property):
            facts[name].add(f"has {member}")
        elif inspect.isfunction(value):
            facts[name].add(f"has {member}")
            if _is_called_by_users(name, member):
                facts[f"{name}.{member}"] |= _about_call(value)


def _is_called_by_users(name, member):
    """Python itself calls the other special methods."""
    return not member.startswith("_") or (member == "__init__" and name not in _MADE_BY_FUNCTIONS)


def _types_of(struct, field):
    annotation = typing.get_type_hints(struct, localns={"numpy": numpy})[field]
    members = typing.get_args(annotation) if isinstance(annotation, types.UnionType) else [annotation]
    return [member.__name__ for member in members]


def _about_fields(struct):
    required = len(struct.__struct_fields__) - len(struct.__struct_defaults__)
    facts = {f"requires {field}" for field in struct.__struct_fields__[:required]}
    facts |= {f"takes {field} in position {position}" for position, field in enumerate(struct.__match_args__, 1)}
    return facts | {f"has {field}" for field in struct.__struct_fields__}


def _about_call(function):
    facts = {"is awaited" if inspect.iscoroutinefunction(function) else "is called"}
    for position, parameter in enumerate(inspect.signature(function).parameters.values(), 1):
        name = parameter.name
        if name == "self" or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if parameter.kind is not parameter.KEYWORD_ONLY:
            facts.add(f"takes {name} in position {position}")
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            facts.add(f"takes {name} by name")
        if parameter.default is parameter.empty:
            facts.add(f"requires {name}")
        else:
            facts.add(f"default {name}={parameter.default!r}")
    return facts
