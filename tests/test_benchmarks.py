"""The rivals solve the same problems as palm, and the harness keeps honest books."""

from dataclasses import replace

import numpy as np
import pytest

import palm
from palm._model.mean import rebuild

maingopy = pytest.importorskip("maingopy")

from benchmarks import heuristics, maingo, models, own, report, schedule, scip  # noqa: E402
from benchmarks.__main__ import main  # noqa: E402
from benchmarks.catalogue import Catalogue, Job  # noqa: E402
from benchmarks.models import names, published  # noqa: E402
from benchmarks.models.recipe import Recipe  # noqa: E402
from benchmarks.problem import Outcome, Problem  # noqa: E402
from benchmarks.run import Run  # noqa: E402
from benchmarks.suites import constrained  # noqa: E402
from benchmarks.worker import dismiss_workers, run_isolated  # noqa: E402

KERNELS = ["rbf", "matern12", "matern32", "matern52", "rational_quadratic"]


def tiny(kernel="rbf", seed=0):
    random = np.random.default_rng(seed)
    return palm.PosteriorMean.from_data(
        random.uniform(1, 2, (6, 2)),
        random.normal(size=6),
        kernel=kernel,
        shape=1.5 if kernel == "rational_quadratic" else None,
        lengthscales=[0.2, 0.3],
        variance=1.7,
        noise=0.05,
        offset=0.3,
    )


def problem(kernel="rbf", **form):
    return Problem("tiny", tiny(kernel), abs_gap=1e-3, rel_gap=0.0, **form)


FORMS = {
    **{kernel: replace(problem(kernel), abs_gap=0.1) for kernel in KERNELS[1:]},
    "rbf": problem(),
    "equality": problem(equality=(np.array([1.0, 2.0]), 4.5)),
    "levels": problem(levels=3),
    "excess": problem(excess=tiny(seed=6)),
    "cap": problem(cap=1.6),
    "divisor": replace(problem(divisor=rebuild(tiny(seed=6), offset=5.0)), abs_gap=0.01),
    "in_use": replace(problem(in_use=1), model=rebuild(tiny(), domain=[[0, 0], [2, 2]])),
}


# MAiNGO's local search crawls at a kink. Its formula for every kernel is checked point by point.
@pytest.mark.parametrize(
    ("rival", "form"),
    [(scip, form) for form in FORMS] + [(maingo, form) for form in FORMS if form != "matern12"],
)
def test_a_rival_proves_the_same_optimum(rival, form):
    ours, theirs = own.solve_once(FORMS[form], None, 1), rival.solve(FORMS[form], 30, 1)
    assert ours.status == theirs.status == "optimal"
    assert theirs.bound <= ours.value + 1e-5
    assert ours.bound <= theirs.value + 1e-5
    assert theirs.value - theirs.bound <= FORMS[form].abs_gap + 1e-5


@pytest.mark.parametrize("form", ["equality", "levels", "excess", "cap", "divisor", "in_use"])
def test_each_restriction_changes_the_optimum(form):
    free, restricted = (own.solve_once(FORMS[name], None, 1) for name in ("rbf", form))
    assert restricted.bound > free.value + 0.01


@pytest.mark.parametrize("kernel", KERNELS)
def test_maingo_has_the_same_confidence_bound(kernel):
    lcb = problem(kernel, kappa=2.0)
    formulation = maingo.Formulation(lcb)
    solver = maingopy.MAiNGO(formulation)
    for x in np.random.default_rng(0).uniform(*lcb.box, (5, 2)):
        assert solver.evaluate_model_at_point(x)[0][0] == pytest.approx(lcb.value(x), abs=1e-9)


@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
@pytest.mark.parametrize("form", [{"kappa": 2.0}, {"improvement": True}])
def test_botorch_has_the_same_acquisition_function(kernel, form):
    torch = pytest.importorskip("torch")
    posed = problem(kernel, **form)
    points = np.random.default_rng(0).uniform(*posed.box, (20, 2))
    theirs = heuristics.acquisition_of(posed)(torch.tensor(points)[:, None]).detach().numpy()
    np.testing.assert_allclose(-theirs, posed.objective.predict(points), atol=1e-9)


def test_a_race_counts_the_misses_of_both_sides(tmp_path):
    run = Run(tmp_path)
    run.begin(Catalogue(), 1)
    extras = {"early": -0.9, "early seconds": 0.2, "late": -1.0}
    outcome = Outcome("unproved", 0.2, -1.0, trials=[-1.0, -0.5], extras=extras)
    run.add(Job("race", problem(), "race", 1.0), outcome)
    text = report.markdown(run)
    assert "misses 0.5 on average. palm misses **1** when" in text
    assert "| tiny | 200 ms, missed 1 of 2 | 200 ms | 0.100 | 0.000 |" in text


def test_every_loop_starts_from_the_same_runs_and_noise():
    regret = pytest.importorskip("benchmarks.regret", exc_type=ModuleNotFoundError)
    campaigns = [regret.Campaign(regret.ALONE[0], seed=0, noise=0.1) for _ in regret.LOOPS]
    first = campaigns[0].regret
    for loop, campaign in zip(regret.LOOPS.values(), campaigns, strict=True):
        loop(campaign, 1)
        np.testing.assert_array_equal(campaign.Y[:-1], campaigns[0].Y[:4])
        assert 0 <= campaign.regret <= first


@pytest.mark.parametrize(
    "name", ["schwefel_d3_n20", "wide/slope_d3_n20_matern52", "loops/hartmann_d3_n9"]
)
def test_a_seed_fixes_a_generated_model(name):
    first, again, other = (models.build(f"{name}_seed{seed}") for seed in (0, 0, 1))
    assert first.X.shape == (int(name.split("_")[2][1:]), 3)
    np.testing.assert_array_equal(first.alpha, again.alpha)
    assert not np.array_equal(first.X, other.X)


def test_a_name_is_a_recipe():
    named = Recipe.named
    assert named("prior_5") == Recipe("", "prior", "rbf", 0, 0, 5, False)
    assert named("noisefree_hartmann6_matern52").function == "noisefree_hartmann6"
    assert named("wide/levy_d20_n300_rbf_even") == Recipe("wide", "levy", "rbf", 20, 300, 0, True)
    sets = names.EASIER, names.HARD, names.WIDE, names.LOOPS
    assert [len(set(members)) for members in sets] == [44, 8, 20, 24]


def test_a_missing_table_is_skipped_with_its_source(tmp_path, capsys):
    catalogue = Catalogue(tables=tmp_path, built=tmp_path)
    assert not list(catalogue.problems(["autoam_rbf"]))
    assert published.TABLES["autoam"][0] in capsys.readouterr().out
    rows = [f"{x % 10},{-((x % 10 - 6) ** 2)}" for x in range(20)]
    (tmp_path / "autoam.csv").write_text("\n".join(["speed,score", *rows]), "utf-8-sig")
    (built,) = catalogue.problems(["autoam_rbf"])
    assert built.model.X.shape == (10, 1)
    assert built.start == pytest.approx([6 / 9])


def test_the_experiments_meet_the_mapped_constraints(shared, tmp_path):
    problems = {
        job.problem.name.partition("_rbf")[0]: job.problem
        for job in constrained(Catalogue(saved=shared / "instances", built=tmp_path))
    }
    for mixture in problems["perovskite"], problems["p3ht"]:
        coefficients, total = mixture.equality
        np.testing.assert_allclose(mixture.model.X @ coefficients, total, rtol=0.011)
    barrel = problems["crossed_barrel"]
    np.testing.assert_allclose(np.unique(barrel.model.X[:, 0]), barrel.step * np.arange(4))


def test_a_crash_is_recorded_with_its_cause():
    outcome = run_isolated(Job("folder", problem(kappa=2.0), "scip", 1.0), schedule.cores()[0])
    dismiss_workers()
    assert outcome.status == "failed: AssertionError()"


@pytest.fixture
def harness(tmp_path, monkeypatch):
    """Runs the command line on made-up outcomes, and returns its status and the solvers called."""
    tiny().save(tmp_path / "tiny.npz")
    outcomes = {
        "scip": Outcome("time_limit", 11.0, -1.0, -3.0),
        "maingo": Outcome("killed", 10.0),
        "lbfgsb": Outcome("unproved", 0.1, -1.0, trials=[-1.0, -0.5]),
        "palm": Outcome("optimal", 0.01, -1.0, -1.05),
    }

    def call(*arguments, **changes):
        called = []

        def pretend(job, core):
            called.append(job.solver)
            return (outcomes | changes)[job.solver]

        monkeypatch.setattr(schedule, "run_isolated", pretend)
        folders = "--models", str(tmp_path), "--run", str(tmp_path / "run")
        return main(["folder", *folders, *arguments]), called

    call.outcomes = outcomes
    return call


def test_an_interrupted_run_continues(harness, tmp_path):
    assert harness() == (0, ["lbfgsb", "palm", "scip", "maingo"])
    assert harness() == (0, [])
    results = tmp_path / "run" / "results.jsonl"
    results.write_text(results.read_text()[:-20])
    assert harness() == (0, ["maingo"])
    assert harness("--redo", "palm") == (0, ["palm"])
    assert len(Run(tmp_path / "run").records) == 4


def test_a_failed_job_fails_the_run_and_is_tried_again(harness):
    assert harness(scip=Outcome("failed: exit status -2", 0.0))[0] == 1
    assert harness() == (0, ["scip"])


def test_single_threads_are_pinned_and_tables_compare_their_rows(tmp_path, monkeypatch):
    calls = []

    def pretend(job, core):
        calls.append((job.solver, job.threads, core is not None))
        extras = {"earlier": 6.0, "speed_up": 1.5} if job.solver == "paired" else {}
        return Outcome("optimal", 4.0 / job.threads, -1.0, -1.05, 50, extras=extras)

    monkeypatch.setattr(schedule, "run_isolated", pretend)
    monkeypatch.setattr(schedule, "cores", lambda: [0, 1])
    run = Run(tmp_path)
    run.begin(Catalogue(), 2)
    jobs = [
        *(Job("threads", problem(), "palm", 60.0, threads) for threads in (1, 2)),
        Job("hard", replace(problem(), name="hplc_rbf"), "paired", 60.0),
        Job("inputs", replace(problem(), name="wide/ackley_d2_n6"), "scip", 60.0),
    ]
    schedule.execute(jobs, run, 2)
    assert calls[:2] == [("palm", 1, False), ("palm", 2, False)]
    assert sorted(calls[2:]) == [("paired", 1, True), ("scip", 1, True)]
    page = tmp_path / "page.md"
    page.write_text("<!-- threads -->\n<!-- end -->\n<!-- hard -->\n<!-- end -->")
    report.publish(run, page)
    rows = (tmp_path / "measurements.md").read_text("utf-8")
    assert "| tiny | 4 s | 2 s | 2.00 |" in rows
    assert "| hplc_rbf † | 4 s | 50 | 6 s | 1.50 |" in rows
    assert page.with_suffix(".png").stat().st_size > 0


def test_a_series_ends_where_its_solver_is_stopped(tmp_path, monkeypatch):
    def pretend(job, core):
        return Outcome("optimal" if job.problem.name == "a" else "time_limit", 1.0)

    monkeypatch.setattr(schedule, "run_isolated", pretend)
    run = Run(tmp_path)
    jobs = [Job("inputs", replace(problem(), name=n), "scip", 1.0, series="s") for n in "abc"]
    for _ in range(2):
        schedule.execute(jobs, run, 1)
        assert [record.problem for record in run.records.values()] == ["a", "b"]


def test_a_higher_cap_repeats_only_what_was_stopped(harness):
    harness()
    assert harness("--rival-cap", "5") == (0, [])
    assert harness("--rival-cap", "20") == (0, ["scip", "maingo"])


def test_a_run_keeps_to_its_models(harness, tmp_path, capsys):
    harness()
    (tmp_path / "other").mkdir()
    tiny().save(tmp_path / "other" / "tiny.npz")
    with pytest.raises(SystemExit, match="2"):
        harness("--models", str(tmp_path / "other"))
    assert "was run with --models" in capsys.readouterr().err


@pytest.mark.parametrize("solver", ["palm", "scip"])
def test_the_cross_check_catches_a_wrong_bound(harness, capsys, solver):
    wrong = replace(harness.outcomes[solver], value=-0.9, bound=-0.99)
    assert harness(**{solver: wrong})[0] == 1
    assert f"{solver}'s bound -0.99 lies above the value -1" in capsys.readouterr().out


def test_the_report_rewrites_only_its_own_part(harness, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- folder -->\nstale\n<!-- end -->\nafter\n")
    harness()
    assert harness("--report", str(page)) == (0, [])
    text = page.read_text("utf-8")
    assert "at least **1,000** in geometric mean" in text
    row = "| tiny | 10 ms | > 10 s (gap 2) | > 10 s | 100 ms, missed 1 of 2 | ≥ 1,000 |"
    assert row in (tmp_path / "measurements.md").read_text("utf-8")
    assert (text[:6], text[-6:], "stale" in text) == ("before", "after\n", False)


def test_a_front_is_compared_with_nsga2(monkeypatch):
    rounds = pytest.importorskip("benchmarks.rounds", exc_type=ModuleNotFoundError)
    monkeypatch.setattr(Catalogue, "problem", lambda _, seed: Problem("tiny", tiny(seed=seed)))
    for name, value in {"FRONTS": {"Tiny": (0, 6)}, "TARGET": 0.01, "SEEDS": 1}.items():
        monkeypatch.setattr(rounds, name, value)
    _, row = rounds.fronts()
    assert row.startswith("| Tiny |")
