"""Every statistic from a known spectrum, by its textbook formula."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import entropy


def value_of(stat, values):
    """`values` are the eigenvalues or singular values. Not for `triangles` or `density`."""
    if callable(stat):
        return sum(float(stat(value)) for value in values)
    name, *words = stat.split(":")
    numbers, sizes = [float(word) for word in words], np.sort(np.abs(values))[::-1]
    tiny = 1e-11 * sizes[0]
    formulas = {
        "schatten": lambda p: sizes[0] * np.linalg.norm(sizes / sizes[0], p),
        "logdet": lambda shift=0: np.log(values + shift).sum(),
        "pseudo-logdet": lambda: np.log(values[values > tiny]).sum(),
        "trace-inverse": lambda shift=0: (1 / (values + shift)).sum(),
        "estrada": lambda: np.exp(values).sum(),
        "log-estrada": lambda: logsumexp(values),
        "heat-trace": lambda t: np.exp(-t * values).sum(),
        "entropy": lambda: entropy(sizes),
        "svd-entropy": lambda: entropy(sizes**2),
        "ky-fan": lambda k: sizes[: int(k)].sum(),
        "stable-rank": lambda: np.sum((sizes / sizes[0]) ** 2),
        "eigencount": lambda a, b: np.sum((values >= a - tiny) & (values <= b + tiny)),
    }
    return float(formulas[name](*numbers))
