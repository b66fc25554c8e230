"""A YAML file read against a schema, so that every complaint can name its line."""

import os
import re
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import yaml
from msgspec import inspect

from argus_files import read_text
from router.errors import ArgusError

T = TypeVar("T")

_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")
# Stands in for a variable while YAML is parsed, as its braces would end a {flow: mapping}.
_PLACEHOLDER = re.compile("\ue000(\\d+)\ue001")
_TYPOGRAPHIC_QUOTES = "“”‘’"
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class ConfigError(ArgusError):
    """Its message names the file, the line and the key."""


def likely(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = get_close_matches(word.lower().replace("-", "_"), choices, 1)
    return f"did you mean `{close[0]}`?" if close else f"the choices are {', '.join(choices)}"


class Document:
    """One parsed file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: dict[str, int] = {}
        self._variables: list[re.Match[str]] = []
        self.text = read_text(path, ConfigError)
        try:
            text = _VARIABLE.sub(self._set_aside, self.text)
            # Text pasted from a web page is often indented with no-break spaces.
            self._root = yaml.compose(text.replace("\xa0", " "), yaml.SafeLoader)
        except yaml.MarkedYAMLError as error:
            # The library's own message quotes the line, which may hold a secret.
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            problem = "indent with spaces, not tabs" if "\\t" in str(error.problem) else error.problem
            raise ConfigError(f"{path}, line {line}: not valid YAML: {problem}") from None
        except (yaml.YAMLError, RecursionError) as error:
            raise ConfigError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None

    def _set_aside(self, variable: re.Match[str]) -> str:
        self._variables.append(variable)
        return f"\ue000{len(self._variables) - 1}\ue001"

    def error(self, place: str, message: str) -> ConfigError:
        """`place` is a path such as `backends[0].url`."""
        known = place
        while known and known not in self._lines:
            known = re.sub(r"(\[[^[]*|\.?[^.[]*)$", "", known, count=1)
        where = f"{self._path}, line {self._lines.get(known, 1)}"
        return ConfigError(f"{where}: {place}: {message}" if place else f"{where}: {message}")

    def read(self, schema: type[T]) -> T:
        value = {} if self._root is None else self._value(self._root, inspect.type_info(schema), "")
        return self._convert(value or {}, schema, "")

    def _convert(self, value: Any, schema: type[T], place: str) -> T:
        try:
            return msgspec.convert(value, schema, strict=False)
        except msgspec.ValidationError as error:
            message, _, inner = str(error).partition(" - at `$")
            message = message.replace("Object missing required field", "missing").replace("`object`", "a mapping")
            raise self.error((place + inner.rstrip("`")).lstrip("."), message.replace("`array`", "a list")) from None

    def _value(self, node: yaml.Node, kind: inspect.Type, place: str) -> Any:
        self._lines.setdefault(place, node.start_mark.line + 1)
        if place.count(".") + place.count("[") > 20:
            raise self.error("", "nested too deeply")
        kinds = kind.types if isinstance(kind, inspect.UnionType) else (kind,)
        struct = next((one for one in kinds if isinstance(one, inspect.StructType)), None)
        items = next((one.item_type for one in kinds if isinstance(one, inspect.VarTupleType)), None)
        if isinstance(node, yaml.ScalarNode) and node.tag.endswith(":null"):
            return None
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, struct, kinds, place)
        if struct and (short := _short_form(struct, node)):
            return self._convert({short.encode_name: self._value(node, short.type, place)}, struct.cls, place)
        if items or isinstance(node, yaml.SequenceNode):
            nodes = node.value if isinstance(node, yaml.SequenceNode) else [node]
            return [self._value(one, items or inspect.AnyType(), f"{place}[{at}]") for at, one in enumerate(nodes)]
        return self._scalar(node, kinds, place)

    def _mapping(
        self, node: yaml.MappingNode, struct: inspect.StructType | None, kinds: Iterable[inspect.Type], place: str
    ) -> Any:
        fields = {field.encode_name: field.type for field in struct.fields} if struct else {}
        other = next((one.value_type for one in kinds if isinstance(one, inspect.DictType)), inspect.AnyType())
        own = [str(key.value) for key, _ in node.value]
        yaml.SafeLoader("").flatten_mapping(node)
        values = {}
        for key_node, value_node in node.value:
            key = str(key_node.value)
            inner = f"{place}.{key}".lstrip(".")
            repeated = inner in self._lines and own.count(key) > 1
            self._lines[inner] = key_node.start_mark.line + 1
            if repeated:
                raise self.error(inner, "is given twice")
            if struct and key not in fields:
                if key.startswith("x-"):
                    continue
                # A missing space after the colon makes a key of the value too, which may be a secret.
                self._lines[inner.partition(":")[0]] = self._lines[inner]
                raise self.error(inner.partition(":")[0], f"unknown key; {likely(key.partition(':')[0], fields)}")
            if (value := self._value(value_node, fields.get(key, other), inner)) is not None:
                if value == [] and key in ("models", "classes") and place.startswith("api_keys"):
                    raise self.error(inner, "is empty, which would allow everything; remove it to do that")
                values[key] = value
            elif key in ("api_keys", "api_key") or (place and not value_node.value):
                raise self.error(inner, "is empty; remove it to do without")
        return self._convert(values, struct.cls, place) if struct else values

    def _scalar(self, node: yaml.Node, kinds: Iterable[inspect.Type], place: str) -> Any:
        text = _PLACEHOLDER.sub(lambda found: self._expand(self._variables[int(found[1])], place), node.value).strip()
        if text[:1] and text[0] in _TYPOGRAPHIC_QUOTES:
            raise self.error(place, 'has typographic quotes; use plain ones (")')
        for kind in kinds:
            if isinstance(kind, inspect.BoolType):
                return _TRUTH.get(text.lower(), text)
            if isinstance(kind, inspect.LiteralType):
                if text.lower() not in kind.values:
                    raise self.error(place, f"cannot be {text!r}; {likely(text, map(str, kind.values))}")
                return text.lower()
            if isinstance(kind, inspect.IntType) and re.fullmatch(r"-?\d+(_\d+)*", text):
                return int(text)
            if isinstance(kind, inspect.FloatType):
                try:
                    return float(text)
                except ValueError:
                    raise self.error(place, f"{text!r} is not a number, such as 0.5") from None
        return text

    def _expand(self, variable: re.Match[str], place: str) -> str:
        value = os.environ.get(variable[1]) or variable[2]
        if value is None:
            raise self.error(place, f"the environment variable {variable[1]} is not set")
        return value


def _short_form(struct: inspect.StructType, node: yaml.Node) -> inspect.Field | None:
    """A bare value stands for a section's one required key, or for an alias's models."""
    required = [field for field in struct.fields if field.required]
    if len(required) == 1 and isinstance(node, yaml.ScalarNode):
        return required[0]
    return struct.fields[0] if struct.fields[0].name == "models" else None
