"""Compare the free backends: `python -m benchmarks.backends FOLDER` prints a Markdown table."""

import argparse
from functools import partial
from pathlib import Path

import palm

BACKENDS = ("native", "scip", "highs", "cvxpy")
SETTINGS = {
    "default": palm.Options(),
    "no screen": palm.Options(screening=False),
    "paper": palm.Options.paper(),
    "paper, partitioned": palm.Options.paper(partition=500),
}
ROWS = (
    ("autoam_rbf", "default"),
    ("eggholder_n1500", "default"),
    ("schwefel_d6_n400", "default"),
    ("schwefel_d8_n400", "default"),
    ("eggholder_n100", "no screen"),
    ("schwefel_d6_n400", "no screen"),
    ("eggholder_n100", "paper"),
    ("eggholder_n100", "paper, partitioned"),
)
TIME_LIMIT = 20.0


def cell(model: palm.PosteriorMean, backend: str, options: palm.Options) -> str:
    """Boxes, solver calls and seconds at the paper's gaps, on one thread."""
    if backend == "native" and not options.screening:
        return ""  # it has no relaxation
    solve = partial(palm.minimize, model, backend=backend, threads=1, progress=False)
    solve(node_limit=3)  # imports and compiles
    result = solve(abs_gap=0.1, rel_gap=0.01, time_limit=TIME_LIMIT, options=options)
    seconds = f"{result.seconds:.3g} s" if result.success else f"over {TIME_LIMIT:g} s"
    return f"{result.nodes:,} / {result.solver_calls:,} / {seconds}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.backends", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds a saved model for each row")
    folder = parser.parse_args().folder
    if missing := sorted({name for name, _ in ROWS if not (folder / f"{name}.npz").exists()}):
        parser.error(f"{folder} lacks the models {', '.join(missing)}")

    print("Each cell is boxes / solver calls / time.\n")
    print(f"| Model | Options | {' | '.join(f'`{name}`' for name in BACKENDS)} |")
    print("| --- | --- |" + " ---: |" * len(BACKENDS))
    for name, label in ROWS:
        path = folder / f"{name}.npz"
        cells = (cell(palm.load(path), backend, SETTINGS[label]) for backend in BACKENDS)
        print(f"| `{name}` | {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
