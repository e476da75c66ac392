"""Gives each statistic the fastest method that is valid and fits the budgets."""

from collections.abc import Mapping
from dataclasses import replace

from streamspec._errors import InputError
from streamspec._options import Budget
from streamspec._plugins import operators
from streamspec.contracts import Cost, Stat, Task


def plan(task: Task, method: str, reserved: int) -> dict[str, Task]:
    """Split `task` among methods. `reserved` bytes of state are already taken beside its memory."""
    method, _, variant = method.partition(":")
    task = replace(task, variant=variant or None)
    groups: dict[str, list[Stat]] = {}
    for stat in task.stats:
        groups.setdefault(_choose(replace(task, stats=(stat,)), method, reserved), []).append(stat)
    tasks = {name: replace(task, stats=tuple(stats)) for name, stats in groups.items()}

    least = {}
    for name, part in tasks.items():
        cost = _cost(name, part)
        if isinstance(cost, str):
            raise InputError(f"{name} cannot estimate these statistics together: {cost}.")
        least[name] = cost.memory
    spare = task.memory - sum(least.values())
    if spare < 0:
        raise InputError(
            "These statistics do not fit in memory together. Ask for fewer, or give "
            f"--memory {Budget.holding(sum(least.values()) + reserved)}."
        )
    return {
        name: replace(part, memory=least[name] + spare // len(tasks))
        for name, part in tasks.items()
    }


def _choose(task: Task, method: str, reserved: int) -> str:
    (stat,) = task.stats
    verdicts = {
        name: _cost(name, task)
        for name, operator in operators().items()
        if method in ("auto", name) and stat.name in operator.stats
    }
    valid = {name: cost for name, cost in verdicts.items() if isinstance(cost, Cost)}
    if not valid:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in verdicts.items())
        raise InputError(f"No method can estimate {stat.text} here ({reasons}).")
    fitting = [
        name
        for name, cost in valid.items()
        if cost.memory <= task.memory and cost.passes <= task.max_passes
    ]
    if not fitting:
        raise InputError(f"{stat.text} does not fit the budget. {_cure(task, valid, reserved)}")
    return min(fitting, key=lambda name: valid[name].seconds)


def _cure(task: Task, costs: Mapping[str, Cost], reserved: int) -> str:
    name = min(costs, key=lambda name: costs[name].memory)
    needs = []
    if costs[name].memory > task.memory:
        needs.append(f"--memory {Budget.holding(costs[name].memory + reserved)}")
    if costs[name].passes > task.max_passes:
        needs.append(f"--max-passes {costs[name].passes}")
    return f"The smallest that works is {' '.join(needs)}, with {name}."


def _cost(name: str, task: Task) -> Cost | str:
    try:
        return operators()[name].cost(task)
    except Exception as error:  # A faulty plugin must not stop the planning for the others.
        return f"its cost function raised {error!r}"
