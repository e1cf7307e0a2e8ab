"""`python -m benchmarks`: run some suites, print their tables, and check every bound."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import palm
from benchmarks import report, schedule
from benchmarks.catalogue import Catalogue
from benchmarks.run import Run
from benchmarks.suites import REFERENCE_SUITES, SUITES
from benchmarks.worker import SOLVERS

HERE = Path(__file__).parent
CAP, RIVAL_CAP, QUICK_CAP = 120.0, 10.0, 3.0


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 1 if a job failed or a bound was contradicted, and with 2 for bad input."""
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    try:
        run = Run(options.run or HERE / "runs" / ("quick" if options.quick else "full"))
        is_complete = _measure(run, options)
        if options.report:
            report.publish(run, options.report)
    except palm.InputError as error:
        parser.error(str(error))
    if not is_complete:
        print("Interrupted. The same command continues the run, but leave out any --redo.")
        return 130
    if options.build:
        return 0
    print(f"\n{report.markdown(run)}")
    return int(bool(run.contradictions()) or any(item.failed for item in run.records.values()))


def _measure(run: Run, options: argparse.Namespace) -> bool:
    """Whether every job has had its turn."""
    if unknown := set(options.suites) - set(SUITES):
        raise palm.InputError(
            f"There is no suite {min(unknown)!r}. Choose from {', '.join(SUITES)}."
        )
    catalogue = _catalogue(options)
    if not (options.seeds > 0 and 0 < options.jobs <= len(schedule.cores())):
        raise palm.InputError("--seeds and --jobs must be positive, with a core for each job.")
    default = ["studies"] if options.quick else REFERENCE_SUITES
    jobs = [job for suite in options.suites or default for job in SUITES[suite](catalogue)]
    if options.build:
        return True
    run.begin(catalogue, options.jobs)
    jobs = [job for job in jobs if not options.only or job.solver in options.only]
    run.forget(job for job in jobs if {job.solver, job.suite} & set(options.redo))
    try:
        schedule.execute(jobs, run, options.jobs)
    except KeyboardInterrupt:
        run.forget([])  # those that it cut short
        return False
    return True


def _catalogue(options: argparse.Namespace) -> Catalogue:
    for folder in filter(None, (options.models, options.tables)):
        if not folder.is_dir():
            raise palm.InputError(f"{folder} is not a folder.")
    if options.earlier and not (options.earlier / "palm" / "__init__.py").exists():
        raise palm.InputError(f"{options.earlier} is not a checkout of palm: it has no palm/.")
    cap = options.cap or (QUICK_CAP if options.quick else CAP)
    return Catalogue(
        saved=options.models,
        tables=options.tables,
        earlier=options.earlier and options.earlier.resolve(),
        cap=cap,
        rival_cap=options.rival_cap or min(cap, RIVAL_CAP),
        headline_cap=options.headline_cap or cap,
        span=options.span,
        seeds=options.seeds,
        quick=options.quick,
    )


def _seconds(text: str) -> float:
    if not 0 < float(text) < 1e6:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number of seconds")
    return float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Time palm beside SCIP and MAiNGO. The same command continues a stopped run.",
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}")
    add("--tables", type=Path, metavar="FOLDER", help="the published tables, as NAME.csv")
    add("--models", type=Path, metavar="FOLDER", help="saved models, in place of rebuilt ones")
    add("--earlier", type=Path, metavar="FOLDER", help="a checkout of palm to compare with")
    add("--build", action="store_true", help="build the models, and time nothing")
    add("--quick", action="store_true", help=f"fewer problems, and a cap of {QUICK_CAP:g} s")
    add("--cap", type=_seconds, metavar="SECONDS", help=f"for each solve (default {CAP:g})")
    add("--rival-cap", type=_seconds, metavar="SECONDS", help=f"for rivals (default {RIVAL_CAP:g})")
    add("--headline-cap", type=_seconds, metavar="SECONDS", help="for them on the headline set")
    add("--span", type=_seconds, default=1.0, metavar="SECONDS", help="of repeats (default 1)")
    add("--seeds", type=int, default=1, metavar="N", help="replicates of each study")
    add("--jobs", type=int, default=1, metavar="N", help="at a time, each on its own core")
    add("--run", type=Path, metavar="FOLDER", help="for results (default benchmarks/runs/full)")
    add("--only", nargs="+", choices=SOLVERS, metavar="SOLVER", help=f"of {', '.join(SOLVERS)}")
    add(
        "--redo",
        nargs="+",
        default=(),
        choices=[*SOLVERS, *SUITES],
        metavar="NAME",
        help="first forget the results of these solvers or suites",
    )
    add(
        "--report",
        nargs="?",
        type=Path,
        const=HERE.parent / "docs" / "benchmarks.md",
        metavar="PAGE",
        help="then write the results into docs/benchmarks.md and docs/measurements.md",
    )
    return parser


if __name__ == "__main__":
    sys.exit(main())
