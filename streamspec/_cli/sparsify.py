"""The command `sparsify`."""

from json import dumps
from typing import Annotated

from streamspec._cli import parameters as p
from streamspec._cli.console import progress_line, say
from streamspec._cli.matrix_file import matrix_file
from streamspec._options import Options, Scope
from streamspec._options.declaration import COST, OUTPUT
from streamspec._sparsify import Sparsifier, sparsified


@p.with_options(Scope.SPARSIFY)
def sparsify(
    source: p.Source,
    options: Options,
    to: Annotated[str, p.option(OUTPUT, "FILE.mtx", "Where the sparse matrix goes.")],
    budget: Annotated[int | None, p.option(COST, "N", "The most entries to keep.")] = None,
    error: Annotated[
        float | None,
        p.option(COST, "X", "The relative spectral error. Default: 0.1, or --budget."),
    ] = None,
    method: Annotated[
        str, p.option(COST, "NAME", "sparsify-entries, or sparsify-rows for even rows.")
    ] = "auto",
    json: p.Json = False,
) -> None:
    """Write a sparse matrix that is close to that of SOURCE in the spectral norm."""
    with matrix_file(to, source) as write, progress_line() as progress:
        write(found := sparsified(p.location_of(source), options, budget, error, progress))
    if found.reason:
        say(f"warning: {found.reason}")
    print(dumps(found.to_dict()) if json else _summary(found, to))


def _summary(found: Sparsifier, to: str) -> str:
    bound = f", at most {found.error_bound:.3g} at {100 * found.confidence:g}% confidence"
    return (
        f"Wrote {found.kept:,} entries of the {found.rows:,} × {found.cols:,} {found.matrix} "
        f"matrix to {to}.\n"
        f"Numerical sparsity: {found.numerical_sparsity:,.1f}\n"
        f"Relative spectral error: {found.error:.3g}{bound if found.error_bound else ''}"
    )
