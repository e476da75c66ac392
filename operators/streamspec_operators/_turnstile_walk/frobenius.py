"""p = 2 has no cycles to walk: it is the AMS sketch of the entries."""

import math

import numpy as np

from streamspec.contracts import Answer, Passes, Task
from streamspec_operators._pieces.ams import AmsSketch
from streamspec_operators._pieces.linear import length
from streamspec_operators._powers import norm_answer

_OVERHEAD = 32_000
_MOST_ROUNDS = 16


def frobenius(task: Task) -> Passes[Answer]:
    """Chebyshev's interval holds even where a few collisions make all of the error."""
    wanted = _width(task)
    width = min(wanted, (task.memory - _OVERHEAD) // 8, 1 << 30)
    rounds = min(math.ceil(wanted / width), task.max_passes, _MOST_ROUNDS)
    norms, noise = np.zeros(rounds), 0.0
    for number in range(rounds):
        norms[number], noise = yield AmsSketch(width, seed=task.seed, purpose=str(number))
    norm = length(norms) / math.sqrt(rounds)
    if (unit := max(norm, noise)) == 0:
        return Answer(0.0, 0.0, 0.0)
    error = math.sqrt(2 / (width * rounds * (1 - task.confidence)))
    norm, noise = norm / unit, noise / unit
    low = max(norm - noise, 0) ** 2 / (1 + error)
    high = (norm + noise) ** 2 / (1 - error) if error < 1 else math.inf
    answer = norm_answer(task, 2, norm**2, norm**2 - low, high - norm**2, unit)
    return (
        answer
        if error < 1
        else Answer(answer.value, answer.low, None, "unconverged", answer.reason)
    )


def frobenius_memory(task: Task) -> int:
    return _OVERHEAD + 8 * math.ceil(_width(task) / min(task.max_passes, _MOST_ROUNDS))


def _width(task: Task) -> int:
    return AmsSketch.width_for(min(1.9 * task.tolerance, 0.2), task.confidence)
