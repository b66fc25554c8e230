"""Lists what the product offers to programs, one fact a line, by looking at it as they would."""

import dataclasses
import inspect

import click
import msgspec
from prometheus_client.parser import text_string_to_metric_families

import predictor
import router.scheduling
from router.cli import main
from router.config.schema import Config


def commands(group=main, path="argus"):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        yield f"{path} {name}"
        if isinstance(command, click.Group):
            yield from commands(command, f"{path} {name}")
        for one in command.params:
            shape = f"values={0 if getattr(one, 'is_flag', False) else one.nargs} repeats={one.multiple}"
            for flag in (*one.opts, *one.secondary_opts):
                yield f"{path} {name} {flag} {shape}"
            for choice in getattr(one.type, "choices", ()):
                yield f"{path} {name} {one.opts[0]}={choice}"
            if one.envvar:
                yield f"{path} {name} {one.opts[0]} ${one.envvar}"
            if not one.required:
                yield f"{path} {name} {one.opts[0]} is optional"


def configuration_keys(kind=None, path=""):
    kind = kind or msgspec.inspect.type_info(Config)
    for field in getattr(kind, "fields", ()):
        key = f"{path}.{field.encode_name}".lstrip(".")
        yield f"{key} is {'required' if field.required else 'optional'}"
        yield from configuration_keys(field.type, key)
    for value in getattr(kind, "values", ()):
        yield f"{path}={value}"
    inner = [getattr(kind, name) for name in ("item_type", "value_type") if hasattr(kind, name)]
    for one in (*getattr(kind, "types", ()), *inner):
        yield from configuration_keys(one, path)


def _parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}({position}: {parameter.name})"
        if parameter.default is not inspect.Parameter.empty:
            yield f"{name}({parameter.name} is optional)"


def _members(name, value):
    yield name
    if not inspect.isclass(value) or issubclass(value, Exception):
        return
    yield from _parameters(name, value)
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    for member in {*fields, *dir(value)} - set(dir(tuple)):
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isroutine(getattr(value, member, None)):
                yield from _parameters(f"{name}.{member}", getattr(value, member))


def exported_names():
    for package in predictor, router.scheduling:
        for name in package.__all__:
            yield from _members(f"{package.__name__}.{name}", getattr(package, name))
    loaded = predictor.Predictor.load()
    yield from (f"predictor.Predictor().{name}" for name in vars(loaded) if not name.startswith("_"))
    length = loaded.predict(predictor.Prompt("Hi", 2)).length("m")
    yield from (f"predictor.Estimate.length()[{at}].{name}" for at, name in enumerate(length._fields))


def metrics(page):
    for family in text_string_to_metric_families(page):
        if family.name.startswith("argus_"):
            yield f"{family.name} is a {family.type}"
            yield from (f"{sample.name}{{{','.join(sorted(sample.labels))}}}" for sample in family.samples)


def json_fields(value, path):
    yield path
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from json_fields(inner, f"{path}.{name}")
    elif isinstance(value, list):
        for inner in value:
            yield from json_fields(inner, f"{path}[]")
