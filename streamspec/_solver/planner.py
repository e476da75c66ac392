"""Gives each statistic the fastest method that is valid and fits the budgets."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from streamspec._budget import Budget
from streamspec._errors import InputError, TooLargeError
from streamspec._matrix.census import census_peak
from streamspec._matrix.indexed_view import table_bytes
from streamspec._matrix.rows import whole_row_bytes
from streamspec._matrix.spec import MatrixSpec
from streamspec._options import Options
from streamspec._solver.statistics import MethodChoice
from streamspec._store.store import MakeScan, Scan
from streamspec.contracts import Cost, Matrix, Operator, Stat, Task

Overhead = Callable[[bool, int], int]
"""Maps (whether an operator needs a node table, its own bytes) to its bytes with the scan."""
Revised = Mapping[tuple[Stat, str | None], float]
"""The seconds that methods asked for when they gave up. None stands for all that are not exact."""
LAST_RESORT = 1e9
"""The seconds of a method that should be tried only after all others."""


@dataclass(frozen=True)
class Candidate:
    stat: Stat
    method: str
    cost: Cost | None
    """None if the method is not valid."""
    state: int = 0
    refusal: str | None = None
    taken: bool = False


@dataclass(frozen=True)
class Plan:
    candidates: Sequence[Candidate]
    tasks: dict[str, Task] | None
    """None if some statistic has no method, or if they do not fit together."""
    together: int = 0
    """The state that the chosen methods take together."""


def plan(
    task: Task,
    methods: MethodChoice,
    overhead: Overhead,
    *,
    indexed: bool,
    thorough: bool = True,
    revised: Revised | None = None,
) -> Plan:
    """`task.memory` is all there is for state. `indexed` says whether the scan has a node table.

    Unless it is `thorough`, methods that cannot be the fastest are no candidates.
    """
    operators = methods.operators
    spare = replace(task, memory=max(task.memory - overhead(indexed, 0), 0)) if indexed else task

    def need(cost: Cost) -> int:
        return max(cost.memory, cost.enough_memory) if methods.named is None else cost.memory

    def for_rows(*costs: Cost) -> int:
        return whole_row_bytes(task.matrix.longest_row) * any(cost.whole_rows for cost in costs)

    def assess(stat: Stat, name: str) -> Candidate:
        cost = _cost(operators[name], replace(spare, stats=(stat,)))
        if isinstance(cost, str):
            return Candidate(stat, name, None, refusal=cost)
        if revised:
            ruled_out = 0.0 if cost.exact else revised.get((stat, None), 0.0)
            cost = replace(cost, seconds=max(cost.seconds, revised.get((stat, name), ruled_out)))
            if math.isinf(cost.seconds):
                return Candidate(stat, name, None, refusal="it fell short")
        state = overhead(operators[name].indexed, need(cost) + for_rows(cost))
        refusal = None
        if state > task.memory or cost.passes > task.max_passes:
            refusal = f"needs {_flags(state, cost.passes, task)}"
        elif operators[name].indexed and not indexed:
            refusal = "needs a table of the nodes"
        return Candidate(stat, name, cost, state, refusal)

    candidates: list[Candidate] = []
    groups: dict[str, list[Stat]] = {}
    fallbacks: dict[Stat, Cost | None] = {}
    for stat in task.stats:
        offered = [name for name, kind in operators.items() if stat.name in kind.stats]
        rivals, fastest = [], math.inf
        for name in sorted(offered, key=lambda name: operators[name].least_seconds):
            if fastest < operators[name].least_seconds and not thorough:
                break
            rivals.append(rival := assess(stat, name))
            if rival.cost and rival.refusal is None:
                fastest = min(fastest, rival.cost.seconds)
        rivals.sort(key=lambda c: offered.index(c.method))
        rivals.sort(key=lambda c: (c.refusal is not None, c.cost.seconds if c.cost else 1e99))
        if rivals[0].refusal is None:
            fallbacks[stat] = _choose(rivals, task.max_passes)
            groups.setdefault(rivals[0].method, []).append(stat)
        candidates += rivals
    if sum(map(len, groups.values())) < len(task.stats):
        return Plan(candidates, None)

    tasks = {
        name: _leaving_room(replace(spare, stats=tuple(stats)), [fallbacks[s] for s in stats])
        for name, stats in groups.items()
    }
    least, costs = {}, []
    for name, part in tasks.items():
        cost = _cost(operators[name], part)
        if isinstance(cost, Cost) and cost.passes > part.max_passes:
            tasks[name] = replace(part, seconds=math.inf, max_passes=task.max_passes)
        if isinstance(cost, str):
            raise InputError(f"{name} cannot estimate these statistics together: {cost}.")
        least[name] = need(cost)
        costs.append(cost)
    together = overhead(False, sum(least.values()) + for_rows(*costs))
    if together > task.memory:
        # The exact methods take much memory, so they may wait until the others are done.
        exact = [c for c in candidates if c.taken and c.cost and c.cost.exact and fallbacks[c.stat]]
        later = dict(revised or {})
        later.update(((c.stat, c.method), LAST_RESORT) for c in exact)
        if later != (revised or {}):
            found = plan(task, methods, overhead, indexed=indexed, revised=later)
            return found if revised else _within(found, operators[exact[0].method], spare)
        return Plan(candidates, None, together)
    share = (task.memory - together) // len(tasks)
    return Plan(candidates, {n: replace(t, memory=least[n] + share) for n, t in tasks.items()})


def _within(found: Plan, waiting: type[Operator], task: Task) -> Plan:
    """If the method that waits could serve all statistics, the others get no longer than that."""
    offered = all(stat.name in waiting.stats for stat in task.stats)
    cost = _cost(waiting, task) if offered else None
    if not (found.tasks and isinstance(cost, Cost) and cost.memory <= task.memory):
        return found
    tasks = {n: replace(t, seconds=min(t.seconds, cost.seconds)) for n, t in found.tasks.items()}
    return replace(found, tasks=tasks)


def _choose(rivals: list[Candidate], max_passes: int) -> Cost | None:
    """Marks the first as taken. Returns the cost of its fallback: the fastest of the other kind.

    If the passes do not suffice for both, the one that is sure to give an answer moves up.
    """
    valid = [(at, c.cost) for at, c in enumerate(rivals) if c.cost and c.refusal is None]
    first = valid[0][1]
    at, other = next(((at, c) for at, c in valid if c.exact != first.exact), (0, None))
    if other and first.passes + other.passes > max_passes:
        if first.tentative or (other.exact and not other.tentative):
            rivals.insert(0, rivals.pop(at))
        other = None
    rivals[0] = replace(rivals[0], taken=True)
    return other


def _leaving_room(task: Task, fallbacks: Sequence[Cost | None]) -> Task:
    """A method stops where the fallbacks of all its statistics would be done, and leaves passes."""
    seconds = max(cost.seconds if cost else math.inf for cost in fallbacks)
    passes = max(cost.passes if cost and cost.exact else 0 for cost in fallbacks)
    return replace(task, seconds=seconds, max_passes=task.max_passes - passes)


def complaint(plans: Iterable[Plan], task: Task) -> str:
    """Why none of the plans works, and the smallest budget that would."""
    plans = list(plans)
    if together := [failed.together for failed in plans if failed.together]:
        return (
            "These statistics do not fit in memory together. Ask for fewer, or give "
            f"--memory {Budget.holding(min(together))}."
        )
    cheapest = []
    for stat in task.stats:
        rivals = [c for failed in plans for c in failed.candidates if c.stat == stat]
        valid = [(max(c.cost.passes, task.max_passes), c.state, c.method) for c in rivals if c.cost]
        if not valid:
            reasons = "; ".join(dict.fromkeys(f"{c.method}: {c.refusal}" for c in rivals))
            return f"No method can estimate {stat.text} here ({reasons})."
        # One change of option is a better cure than two.
        cheapest.append(
            min(valid, key=lambda v: (v[0] > task.max_passes and v[1] > task.memory, v[1]))
        )
    passes, state = (
        max(c[0] for c in cheapest),
        sum({c[2]: c[1] for c in sorted(cheapest)}.values()),
    )
    methods = " and ".join(dict.fromkeys(c[2] for c in cheapest))
    longest, names = task.matrix.longest_row, {c[2] for c in cheapest}
    holds_long_row = whole_row_bytes(longest) and any(
        c.cost and c.cost.whole_rows for p in plans for c in p.candidates if c.method in names
    )
    why = f" It holds rows whole, and one has about {longest:,} entries." if holds_long_row else ""
    return (
        f"No method fits the budget for {', '.join(stat.text for stat in task.stats)}. "
        f"The smallest that works is {_flags(state, passes, task)}, with {methods}.{why}"
    )


def _flags(state: int, passes: int, task: Task) -> str:
    flags = [f"--max-passes {passes}"] if passes > task.max_passes else []
    if state > task.memory or not flags:
        flags.insert(0, f"--memory {Budget.holding(max(state, task.memory + 1))}")
    return " ".join(flags)


def _cost(operator: type[Operator], task: Task) -> Cost | str:
    if task.matrix.implicit and not operator.matrix_free:
        return "it needs the entries, and this matrix is known only by its products"
    if task.matrix.shards and not (operator.sharded or task.matrix.shards.can_gather):
        return "it needs the table of all nodes on one machine"
    try:
        return operator.cost(task)
    except Exception as error:  # A faulty plugin must not stop the planning for the others.
        return f"its cost function raised {error!r}"


Explain = Callable[[Matrix, Sequence[Candidate]], None]
"""Is shown the planner's reasons, in place of running the methods."""


def plan_epoch(
    scans: Iterable[MakeScan],
    stats: tuple[Stat, ...],
    methods: MethodChoice,
    spec: MatrixSpec,
    options: Options,
    explain: Explain | None = None,
) -> tuple[Scan, dict[str, Task]]:
    """The first of the scans for which there is a plan, and each method's task on it."""
    failed: list[Plan] = []
    too_large: TooLargeError | None = None
    task = None
    for make_scan in scans:
        try:
            scan = make_scan()
        except TooLargeError as error:
            error.with_traceback(None)  # The traceback holds a half-built table.
            too_large = too_large or error
            continue
        if scan is None:
            continue
        task = _task(scan, stats, methods, options)
        found = _plan_on(scan, task, methods, spec, thorough=explain is not None)
        if scan.pooled and _outgrows_one_machine(found, methods, task.memory):
            larger = _task(scan.pooled, stats, methods, options)
            pooled = _plan_on(scan.pooled, larger, methods, spec)
            if pooled.tasks or not found.tasks:
                scan, found = scan.pooled, pooled
        if found.tasks:
            if explain:
                explain(scan.matrix, found.candidates)
            return scan, found.tasks
        failed.append(_for_each_machine(found, scan.machines))
        task = replace(task, memory=options.budget.state)
        del scan

    valid = any(candidate.cost for found in failed for candidate in found.candidates)
    if too_large and not (valid and too_large.by_nodes):
        raise too_large
    if task is None:
        raise InputError("This stream allows no scan without a table of the nodes.")
    if explain:
        explain(task.matrix, failed[-1].candidates)
    divisible = options.cluster and any(each.sharded for each in methods.operators.values())
    raise InputError(complaint(failed, task) + (" More workers need less." if divisible else ""))


def plan_again(
    scan: Scan,
    methods: MethodChoice,
    spec: MatrixSpec,
    options: Options,
    stats: tuple[Stat, ...],
    spent: int,
    revised: Revised,
) -> Plan:
    """On the same scan, after `spent` passes that left these statistics without a good answer."""
    task = _task(scan, stats, methods, options)
    task = replace(task, max_passes=task.max_passes - spent)
    return _plan_on(scan, task, methods, spec, revised=revised)


def _plan_on(
    scan: Scan,
    task: Task,
    methods: MethodChoice,
    spec: MatrixSpec,
    *,
    thorough: bool = True,
    revised: Revised | None = None,
) -> Plan:
    overhead = partial(_state, scan, spec.rule.undirected)
    return plan(task, methods, overhead, indexed=scan.indexed, thorough=thorough, revised=revised)


def _for_each_machine(failed: Plan, machines: float) -> Plan:
    """With the state that one machine would hold, to say what --memory needs."""
    shares = [replace(c, state=math.ceil(c.state / machines)) for c in failed.candidates]
    return Plan(shares, None, math.ceil(failed.together / machines))


def _outgrows_one_machine(found: Plan, methods: MethodChoice, memory: int) -> bool:
    """Otherwise a cluster keeps to the plan of one machine, and so gives the same answers."""
    refused = (each for each in found.candidates if each.state > memory)
    return not found.tasks or any(methods.operators[each.method].sharded for each in refused)


def _task(scan: Scan, stats: tuple[Stat, ...], methods: MethodChoice, options: Options) -> Task:
    return Task(
        stats=stats,
        matrix=scan.matrix,
        seed=int(options.seed),
        tolerance=float(options.tolerance),
        confidence=float(options.confidence),
        memory=int(options.budget.state * scan.machines),
        max_passes=int(options.max_passes),
        threads=options.thread_count,
        variant=methods.variant,
    )


def _state(scan: Scan, undirected: bool, indexed: bool, own: int) -> int:
    if scan.indexed or not indexed:
        return scan.nbytes + own
    return max(table_bytes(scan.matrix) + own, census_peak(scan.matrix, undirected=undirected))
