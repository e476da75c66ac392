"""Gives each statistic a route: the dense matrix, or a sparse route where that is cheaper."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from streamspec.contracts import Answer, Cost, Operator, Passes, Stat, Task
from streamspec_operators._components import components_cost, count_components
from streamspec_operators._exact.dense.route import FORMULAS, by_dense_matrix, dense_cost
from streamspec_operators._exact.factored import by_factor, factor_cost
from streamspec_operators._exact.triangles import count_triangles, triangles_cost
from streamspec_operators._statistics import definitions, names_of
from streamspec_operators._timing import LOADING
from streamspec_operators._together import counted_together


@dataclass(frozen=True, eq=False)
class _Route:
    stats: frozenset[str]
    cost: Callable[[Task], Cost]
    run: Callable[[Task], Passes[dict[Stat, Answer]]]


_DENSE = _Route(names_of(*FORMULAS), dense_cost, by_dense_matrix)
_UNION_FIND = _Route(names_of(definitions.Components), components_cost, count_components)
_SPARSE = (
    _Route(
        names_of(definitions.DefiniteSum, definitions.PseudoLogdet, definitions.Extreme),
        factor_cost,
        by_factor,
    ),
    _Route(names_of(definitions.Triangles), triangles_cost, count_triangles),
)
_Tasks = dict[_Route, Task]


class Exact(Operator):
    """Direct methods: dense LAPACK, a sparse Cholesky factor, or counting."""

    stats = _DENSE.stats | _UNION_FIND.stats
    indexed = matrix_free = True

    @classmethod
    def cost(cls, task: Task) -> Cost:
        return _cheapest(task)[1]

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        tasks, cost = _cheapest(task)
        spare = max(task.memory - cost.memory, 0) // max(len(tasks.keys() - {_UNION_FIND}), 1)
        runs = [
            route.run(replace(own, memory=route.cost(own).memory + spare))
            for route, own in tasks.items()
        ]
        results, passes = yield from counted_together(runs)
        answers = {stat: answer for result in results for stat, answer in result.items()}

        # What a sparse route gave up on may still yield to the dense matrix.
        left = [s for s, each in answers.items() if each.seconds_needed and s.name in _DENSE.stats]
        if not left:
            return answers
        cost = dense_cost(rest := replace(task, stats=tuple(left)))
        if cost.memory <= task.memory and passes < task.max_passes:
            if cost.seconds <= task.seconds:
                return answers | (yield from by_dense_matrix(rest))
            for stat in left:
                seconds = min(cost.seconds, answers[stat].seconds_needed or 0)
                answers[stat] = replace(answers[stat], seconds_needed=seconds)
        return answers


def _cheapest(task: Task) -> tuple[_Tasks, Cost]:
    """The fastest way that fits, or else the one that takes the least memory."""
    dense = _split(task, _UNION_FIND, _DENSE)
    ways = [(dense, cost := _total_cost(dense))]
    may_gain = cost.seconds > LOADING or cost.memory > task.memory
    if may_gain and task.matrix.symmetric and not task.matrix.implicit:
        sparse = _split(task, _UNION_FIND, *_SPARSE)
        if sum(len(each.stats) for each in sparse.values()) == len(task.stats):
            own = _total_cost(sparse)
            # On a matrix that is nearly small enough to be dense, an exact answer is worth a wait.
            loading = min(LOADING, cost.seconds / 5)
            ways.append((sparse, replace(own, seconds=own.seconds + loading)))

    def rank(way: tuple[_Tasks, Cost]) -> tuple[bool, bool, float]:
        too_large = way[1].memory > task.memory
        late = way[1].passes > task.max_passes
        return late, too_large, way[1].memory if too_large else way[1].seconds

    return min(ways, key=rank)


def _split(task: Task, *routes: _Route) -> _Tasks:
    stats = {route: tuple(s for s in task.stats if s.name in route.stats) for route in routes}
    return {
        route: task if own == task.stats else replace(task, stats=own)
        for route, own in stats.items()
        if own
    }


def _total_cost(tasks: _Tasks) -> Cost:
    """The routes share their passes."""
    costs = [route.cost(task) for route, task in tasks.items()]
    return Cost(
        memory=sum(cost.memory for cost in costs),
        passes=max(cost.passes for cost in costs),
        seconds=sum(cost.seconds for cost in costs),
        exact=True,
        tentative=any(cost.tentative for cost in costs),
    )
