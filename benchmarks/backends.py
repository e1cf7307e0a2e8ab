"""The free backends, side by side."""

from functools import partial

import palm
from benchmarks.catalogue import Catalogue
from benchmarks.report import Table

BACKENDS = ("native", "scip", "highs", "cvxpy")
SETTINGS = {
    "default": palm.Options(),
    "no screen": palm.Options(screening=False),
    "paper": palm.Options.paper(),
    "paper, partitioned": palm.Options.paper(partition=500),
}
ROWS = (
    ("eggholder_n1000_seed1", "default"),
    ("schwefel_d6_n400_seed1", "default"),
    ("eggholder_n100", "no screen"),
    ("eggholder_n100", "paper"),
    ("eggholder_n100", "paper, partitioned"),
)
TIME_LIMIT = 10.0


def cell(model: palm.PosteriorMean, backend: str, options: palm.Options) -> str:
    """Boxes, solver calls and seconds at the paper's gaps, on one thread."""
    if backend == "native" and not options.screening:
        return ""  # it has no relaxation
    solve = partial(palm.minimize, model, backend=backend, threads=1, progress=False)
    solve(node_limit=3)  # imports and compiles
    result = solve(abs_gap=0.1, rel_gap=0.01, time_limit=TIME_LIMIT, options=options)
    seconds = f"{result.seconds:.3g} s" if result.success else f"over {TIME_LIMIT:g} s"
    return f"{result.nodes:,} / {result.solver_calls:,} / {seconds}"


def measure(catalogue: Catalogue) -> str:
    def row(name: str, label: str) -> list[str]:
        model = catalogue.problem(name).model
        return [f"`{name}`", label, *(cell(model, kind, SETTINGS[label]) for kind in BACKENDS)]

    header = ["Model", "Options", *(f"`{name}`" for name in BACKENDS)]
    return str(Table(header, [row(*item) for item in ROWS]))
