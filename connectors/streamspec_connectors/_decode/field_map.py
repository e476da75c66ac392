"""The option --fields, and its paths into nested records."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from streamspec.contracts import InputError, ReadOptions
from streamspec_connectors._decode.column_names import ROLES
from streamspec_connectors._decode.messages import shown

ABSENT: Any = object()
_USUAL_OPERATIONS = {"add": "add|insert|create", "remove": "remove|delete", "ignore": ""}
_NAMES = (*ROLES, "op", *_USUAL_OPERATIONS, "scale", "sheet", "variable", "vector")


@dataclass(frozen=True)
class FieldMap:
    paths: Mapping[str, str]
    """The paths of the named roles and of "op". "_" leaves a role out."""
    operations: Mapping[str, str]
    """Maps each value of the operation field, in lower case, to add, remove or ignore."""
    scale: int | None
    """The decimal places of a weight that comes in base64 without a schema."""
    vector: str | None = None
    """Names the list, or the fields of numbers, that make a record a dense row."""

    @staticmethod
    def of(options: ReadOptions) -> "FieldMap":
        fields = {name: str(value) for name, value in (options.fields or {}).items()}
        if unknown := [name for name in fields if name not in _NAMES]:
            raise InputError(f"--fields has no {shown(str(unknown[0]))}. Use {', '.join(_NAMES)}.")
        if "op" not in fields and fields.keys() & _USUAL_OPERATIONS.keys():
            raise InputError("--fields names operations, but not their field. Add op=PATH.")
        if not re.fullmatch(r"-?[0-9]{1,3}", fields.get("scale", "0")):
            raise InputError("The scale in --fields must be a number of decimal places, such as 2.")
        operations: dict[str, str] = {}
        for kind, usual in _USUAL_OPERATIONS.items():
            for value in filter(None, fields.get(kind, usual).lower().split("|")):
                if kind not in fields:
                    operations.setdefault(value, kind)
                elif (other := operations.get(value)) in fields and other != kind:
                    raise InputError(f"--fields gives {shown(value)} to {other} and to {kind}.")
                else:
                    operations[value] = kind
        paths = {role: fields[role].removeprefix("$.") for role in _NAMES[:5] if role in fields}
        vector = fields.get("vector", "").removeprefix("$.") or None
        if vector and not (options.view and options.view.of_rows):
            raise InputError("--fields vector names dense rows. Give --matrix covariance or gram.")
        if vector and (paths.keys() - {"time"} or options.columns):
            raise InputError(
                "A record is a vector or an entry. Name either its vector or its ends."
            )
        scale = int(fields["scale"]) if "scale" in fields else None
        return FieldMap(paths, operations, scale, vector)


def refuse_fields(options: ReadOptions, what: str) -> None:
    """Refuse --fields, --where and --group-by for input whose fields are fixed."""
    if (
        (named := (fields := FieldMap.of(options)).paths or fields.vector)
        or options.where
        or options.group_by
    ):
        option = "--fields" if named else "--where" if options.where else "--group-by"
        raise InputError(
            f"{option} needs fields that have names, and this is {what}. Leave it out."
        )


def pick(values: list[Any], path: str) -> list[Any]:
    """Return what each value holds at a path, or ABSENT."""
    with suppress(KeyError, TypeError):
        return list(map(itemgetter(path), values))
    with suppress(KeyError, TypeError):
        column = values
        for step in path.split("."):
            column = list(map(itemgetter(step), column))
        return column
    steps = re.sub(r"\[(\d+)\]", r".\1", path).lstrip(".")
    return [at_path(value, steps) for value in values]


def at_path(value: Any, path: str) -> Any:
    """A key may hold dots itself, and a number also counts the items of an array from 0."""
    step, _, rest = path.partition(".")
    if type(value) is dict:
        while rest and (step not in value or at_path(value[step], rest) is ABSENT):
            more, _, rest = rest.partition(".")
            step = f"{step}.{more}"
        value = value.get(step, ABSENT)
    elif type(value) is list and step.isdecimal() and int(step) < len(value):
        value = value[int(step)]
    else:
        return ABSENT
    return at_path(value, rest) if rest else value
