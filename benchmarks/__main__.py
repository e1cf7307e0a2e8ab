"""`python -m benchmarks`: run some suites, print their tables, and check every bound."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import palm
from benchmarks import report, schedule
from benchmarks.run import Run
from benchmarks.suites import REFERENCE_SUITES, SUITES, Catalogue
from benchmarks.worker import SOLVERS

HERE = Path(__file__).parent
CAP, QUICK_CAP = 120.0, 3.0


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 1 if a job failed or a bound was contradicted, and with 2 for bad input."""
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    try:
        run = Run(options.run or HERE / "runs" / ("quick" if options.quick else "full"))
        if options.report:
            report.publish(run, options.report)
        else:
            _measure(run, options)
    except palm.InputError as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        print("Interrupted. The same command continues the run, but leave out any --redo.")
        return 130
    print(f"\n{report.markdown(run)}")
    return int(bool(run.contradictions()) or any(item.failed for item in run.records.values()))


def _measure(run: Run, options: argparse.Namespace) -> None:
    cap = options.cap or (QUICK_CAP if options.quick else CAP)
    if unknown := set(options.suites) - set(SUITES):
        raise palm.InputError(
            f"There is no suite {min(unknown)!r}. Choose from {', '.join(SUITES)}."
        )
    if not (0 < cap < 1e6 and options.seeds > 0 and 0 < options.jobs <= len(schedule.cores())):
        raise palm.InputError(
            "--cap, --seeds and --jobs must be positive, with at most one job for each core."
        )
    catalogue = Catalogue(options.models, run.folder / "models", cap, options.seeds, options.quick)
    has_manifest = options.models is not None and (options.models / "manifest.csv").exists()
    if has_manifest:
        default = ["headline"] if options.quick else REFERENCE_SUITES
    else:
        default = ["folder"] if options.models else ["studies"]
    print("Loading and fitting the models.", flush=True)
    jobs = [job for suite in options.suites or default for job in SUITES[suite](catalogue)]
    run.begin(cap, options.jobs, catalogue.manifest() if has_manifest else [])
    jobs = [job for job in jobs if not options.only or job.solver in options.only]
    run.forget(job for job in jobs if {job.solver, job.suite} & set(options.redo))
    schedule.execute(jobs, run, options.jobs)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Time palm beside SCIP and MAiNGO. The same command continues a stopped run.",
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}")
    add("--models", type=Path, metavar="FOLDER", help="saved models; without it, seeded ones")
    add("--quick", action="store_true", help=f"fewer problems, and a cap of {QUICK_CAP:g} s")
    add("--cap", type=float, metavar="SECONDS", help=f"for each solve (default {CAP:g})")
    add("--seeds", type=int, default=1, metavar="N", help="replicates of each study")
    add("--jobs", type=int, default=1, metavar="N", help="rivals at a time, each on its own core")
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
        help="run nothing, and write the run's tables and plot into docs/benchmarks.md",
    )
    return parser


if __name__ == "__main__":
    sys.exit(main())
