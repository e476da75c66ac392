"""The built-in statistics.

The core finds each through the entry points `streamspec.statistics`. An operator is given a `Stat`,
and finds its definition here.
"""

from streamspec.contracts import Stat
from streamspec_operators._statistics import definitions
from streamspec_operators._statistics.definitions import Definition
from streamspec_operators._statistics.user_function import UserFunction

DEFINITIONS: dict[str, type[Definition]] = {
    "algebraic-connectivity": definitions.AlgebraicConnectivity,
    "bottom-eigenvalues": definitions.BottomEigenvalues,
    "components": definitions.Components,
    "density": definitions.Density,
    "effective-rank": definitions.EffectiveRank,
    "eigencount": definitions.Eigencount,
    "entropy": definitions.Entropy,
    "estrada": definitions.Estrada,
    "function": UserFunction,
    "heat-trace": definitions.HeatTrace,
    "ky-fan": definitions.KyFan,
    "log-estrada": definitions.LogEstrada,
    "logdet": definitions.Logdet,
    "numerical-sparsity": definitions.NumericalSparsity,
    "pseudo-logdet": definitions.PseudoLogdet,
    "schatten": definitions.Schatten,
    "sparsifier": definitions.Sparsification,
    "stable-rank": definitions.StableRank,
    "svd-entropy": definitions.SvdEntropy,
    "top-eigenvalues": definitions.TopEigenvalues,
    "trace-inverse": definitions.TraceInverse,
    "triangles": definitions.Triangles,
}


def definition_of(stat: Stat) -> Definition:
    kind = DEFINITIONS[stat.name]
    if kind is UserFunction and stat.function:
        return UserFunction(stat.function)
    return kind(*map(float, stat.arguments))


def names_of(*kinds: type[Definition]) -> frozenset[str]:
    """For `Operator.stats`: the names of these statistics, and of their subclasses."""
    return frozenset(name for name, kind in DEFINITIONS.items() if issubclass(kind, kinds))
