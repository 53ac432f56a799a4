"""An experiment file as a plain mapping: YAML within limits, `extends` and overrides."""

import codecs
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from mlpricing import limits
from mlpricing.config.base import Located
from mlpricing.config.instances import default_label, name_and_params
from mlpricing.errors import InputError, nearest

# Mappings of alternatives, of which a later file replaces the whole.
_REPLACED_WHOLE = {
    "split",
    "exposure",
    "cap",
    "margin",
    "cost_sharing",
    "sampler",
    "pruner",
    "metric",
}
_MODEL_KEYS = ("params", "label", "tune", "search", "factors", "input")

# YAML 1.1 reads NO (Norway) as false, 010 as eight and 1e-3 as text. These are YAML 1.2's rules.
_SCALARS = {
    "bool": (r"true|True|TRUE|false|False|FALSE", "tTfF"),
    "int": (r"[-+]?(0|[1-9][0-9_]*)", "-+0123456789"),
    "float": (
        r"[-+]?((0|[1-9][0-9_]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.inf",
        "-+.0123456789",
    ),
}


class _Loader(yaml.SafeLoader):
    folder: Path
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > limits.YAML_DEPTH:
            raise yaml.YAMLError(f"it is nested deeper than the limit of {limits.YAML_DEPTH}")
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def construct_located(self, node: yaml.ScalarNode) -> Located:
        text = Located(self.construct_scalar(node))
        text.folder = self.folder
        return text


class _Dumper(yaml.SafeDumper):
    """Quotes the text that either set of rules would read as something else."""


_Loader.yaml_implicit_resolvers = {
    first: [(tag, rule) for tag, rule in rules if tag.rpartition(":")[2] not in _SCALARS]
    for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _kind, (_rule, _firsts) in _SCALARS.items():
    for _side in (_Loader, _Dumper):
        _side.add_implicit_resolver(
            f"tag:yaml.org,2002:{_kind}", re.compile(f"^(?:{_rule})$"), list(_firsts)
        )
_Loader.add_constructor("tag:yaml.org,2002:str", _Loader.construct_located)


def read_document(path: Path) -> dict[str, Any]:
    """The file's mapping, laid over those of the files that it extends."""
    return extended(_read(path), (path.resolve(),))


def extended(
    document: Mapping[str, Any], chain: tuple[Path, ...] = (), opened: list[Path] | None = None
) -> dict[str, Any]:
    """`document` laid over the files that it names under `extends`, in their order."""
    opened = [] if opened is None else opened
    own = dict(document)
    names = own.pop("extends", None) or []
    merged: dict[str, Any] = {}
    for name in names if isinstance(names, list) else [names]:
        path = (getattr(name, "folder", Path.cwd()) / str(name)).resolve()
        if path in chain:
            circle = " -> ".join(step.name for step in (*chain, path))
            raise InputError(f"extends: the files form a cycle: {circle}")
        opened.append(path)
        if len(opened) > limits.EXTENDED_FILES:
            raise InputError(f"extends: the limit is {limits.EXTENDED_FILES} files")
        merged = _overlay(merged, extended(_read(path), (*chain, path), opened))
    return _overlay(merged, own)


def parse_setting(setting: str, folder: Path) -> tuple[str, Any]:
    """The key and value of `key.path=value`. A path is looked for here, then in `folder`."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {setting}: expected key.path=value")
    here = len(text) < 1000 and Path(text).exists()
    return key.strip(), _parse(text, Path.cwd() if here else folder, f"--set {key}")


def with_value(document: Any, keys: list[str], value: Any) -> Any:
    """A copy of `document` with `value` at the path of `keys`.

    In a list, a key is a position from 0, or a model's label.
    """
    if not keys:
        return value
    if isinstance(document, list | tuple):
        copy = list(document)
        labels = [_label(each) for each in copy]
        key, rest = _first_key(keys, labels)
        if key.isdigit() and int(key) < len(copy):
            place = int(key)
        elif key in labels:
            place = labels.index(key)
        else:
            hint = nearest(key, labels)
            raise InputError(f"{key!r} is not a position in a list of {len(copy)}.{hint}")
        copy[place] = with_value(copy[place], rest, value)
        return copy
    if keys[0] in _MODEL_KEYS and (isinstance(document, str) or hasattr(document, "get_params")):
        document = {"estimator": document}
    mapping = dict(document) if isinstance(document, Mapping) else {}
    key, rest = _first_key(keys, mapping)
    known = next((old for old in mapping if str(old) == key), key)
    if key == "split" and rest in (["column"], ["fraction"], ["from_period"]):
        earlier = mapping.get(key) or {}
        mapping[key] = earlier if rest[0] in earlier else {}
    return {**mapping, known: with_value(mapping.get(known), rest, value)}


def without(document: Any, keys: list[str]) -> Any:
    """A copy of `document` that has nothing at the path of `keys`."""
    if not isinstance(document, Mapping):
        return document
    key, rest = _first_key(keys, document)
    return {
        old: without(value, rest) if str(old) == key else value
        for old, value in document.items()
        if rest or str(old) != key
    }


def _first_key(keys: list[str], known: Iterable[Any]) -> tuple[str, list[str]]:
    """The next key and those after it. A known one, such as a column's name, may hold dots."""
    names = set(map(str, known))
    count = next((n for n in range(1, len(keys) + 1) if ".".join(keys[:n]) in names), 1)
    return ".".join(keys[:count]), keys[count:]


def _label(model: Any) -> str:
    if isinstance(model, Mapping):
        return str(model.get("label") or _label(model.get("estimator", "")))
    return default_label(name_and_params(model)[0] if hasattr(model, "get_params") else str(model))


def document_text(document: Mapping[str, Any]) -> str:
    return str(yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True))


def _overlay(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(below)
    for key, value in above.items():
        both = isinstance(value, Mapping) and isinstance(below.get(key), Mapping)
        merged[key] = _overlay(below[key], value) if both and key not in _REPLACED_WHOLE else value
    return merged


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.YAML_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the experiment file: {error.strerror}") from None
    if len(raw) > limits.YAML_BYTES:
        raise InputError(f"{path}: an experiment file's limit is {limits.YAML_BYTES:,} bytes")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    document = _parse(text, path.resolve().parent, str(path))
    if not isinstance(document, dict):
        raise InputError(f"{path}: expected a YAML mapping, with keys such as `name` and `data`")
    return document


def _parse(text: str, folder: Path, origin: str) -> Any:
    try:
        loader = _Loader(text)
        loader.folder = folder
        root = loader.get_single_node()
        if root is None:
            return None
        _inspect(root)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{line}: not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{origin}: {error}") from None


def _inspect(root: yaml.Node) -> None:
    """Refuse repeated keys, and aliases that expand without bound, before anything is built."""
    waiting, seen = [(root, 1)], 0
    while waiting:
        node, depth = waiting.pop()
        seen += 1
        if seen > limits.YAML_NODES or depth > limits.YAML_DEPTH:
            raise yaml.YAMLError(
                f"with its aliases expanded, it passes the limit of {limits.YAML_NODES:,} values "
                f"or {limits.YAML_DEPTH} levels"
            )
        if isinstance(node, yaml.SequenceNode):
            waiting += [(item, depth + 1) for item in node.value]
        elif isinstance(node, yaml.MappingNode):
            keys = set()
            for key, value in node.value:
                if isinstance(key, yaml.ScalarNode):
                    if key.value in keys:
                        line = key.start_mark.line + 1
                        raise yaml.YAMLError(f"line {line} repeats the key {key.value!r}")
                    keys.add(key.value)
                waiting += [(key, depth + 1), (value, depth + 1)]


def dotted(values: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys. A list of mappings is numbered from 0."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, list) and value and isinstance(value[0], Mapping):
            value = dict(enumerate(value))
        nested = isinstance(value, Mapping) and value
        flat |= dotted(value, f"{prefix}{name}.") if nested else {f"{prefix}{name}": value}
    return flat
