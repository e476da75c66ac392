"""The options that a state was made with, which a restart must keep."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streamspec._errors import InputError
from streamspec._matrix.spec import resolve_spec
from streamspec._options import Options, Scope, declared
from streamspec.contracts import Description


def fixed_options(options: Options, job: str, description: Description | None) -> dict[str, Any]:
    """The options that a restart must keep, by name and as they would be written."""
    schedule = options.schedule
    unit = "ms" if schedule.timed else ""
    values: dict[str, Any] = {
        "job": job,
        "window": schedule.window and f"{schedule.window}{unit}",
        "every": f"{schedule.period}{unit}" if schedule.period else None,
        # By count and without a window, this alone decides whether updates wait for their epoch.
        "skip-to-newest": schedule.staged or None,
        "columns": options.roles and ",".join(options.column_names),
        "fields": options.field_paths and json.dumps(options.field_paths, sort_keys=True),
        "where": " ".join(map(_written_test, options.conditions)) or None,
        "bipartite": bool(options.bipartite) or None,
        "read-rules": options.read_rules if options.read_rules > 1 else None,
    }
    for field, declaration in declared(Scope.RUN):
        if declaration.fixed:
            value = getattr(options, field.name)
            values[declaration.flag.removeprefix("--")] = (
                None if value is None else declaration.fixed(value)
            )
    if description:
        spec = resolve_spec(options, description)
        values |= {"matrix": str(spec.view), "weights": spec.rule.weights}
    return values


def resumed_options(options: Options, checkpoint: Mapping[str, Any] | None) -> Options:
    """A job goes on reading by the rules that it began with, so that no column changes its role."""
    if checkpoint is None:
        return options
    rules = checkpoint["meaning"].get("read-rules") or 1
    if rules > options.read_rules:
        raise InputError(f"The state in {options.state} needs a newer streamspec.")
    return replace(options, read_rules=rules)


def check_fixed_options(checkpoint: Mapping[str, Any], options: Options, job: str) -> None:
    """An option that only one of the two versions knows counts as not given in the other."""
    saved, given = checkpoint["meaning"], fixed_options(options, job, description_of(checkpoint))
    for option in given | saved:
        if (value := given.get(option)) != saved.get(option):
            raise InputError(
                f"The state in {options.state} was made {_written(option, saved.get(option))}, and "
                f"cannot go on {_written(option, value)}. Give the option as it was, or a new "
                "--state."
            )


def description_of(checkpoint: Mapping[str, Any]) -> Description | None:
    saved = checkpoint["description"]
    if saved and "ordered" not in saved:  # In format 1, only the summary tells.
        saved = saved | {"ordered": "Debezium change events" in saved.get("summary", "")}
    return saved and Description(**saved | {"shape": saved["shape"] and tuple(saved["shape"])})


def _written_test(condition: tuple[str, bool, tuple[str, ...]]) -> str:
    field, matches, values = condition
    return repr(f"{field}{'=' if matches else '!='}{'|'.join(values)}")


def _written(option: str, value: object) -> str:
    if value is None:
        return f"without --{option}"
    return f"with --{option}" if value is True else f"with --{option} {value}"
