"""From a file and flags to a model of each outcome, and the settings that are allowed."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import names_of
from palm._base.errors import InputError, warn
from palm._cli.flags import PickleFlags, RegionFlags, SpaceFlags, TableFlags
from palm._cli.reading import sources, tables
from palm._cli.reading.region import read_region
from palm._cli.reading.search import SearchPlan
from palm._cli.shell import invocation
from palm._fitting.importance import links_of
from palm._model.mean import record_of
from palm._study.costs import factoring_seconds, plotting_seconds
from palm._study.formula import read_formula
from palm._study.space import AllowedSettings
from palm._study.study import Study
from palm._tables.dataset import Dataset
from palm._tables.links import find_links

# Of the time that is left under --time-limit:
CHECKS_SHARE, _FITS_SHARE, _REPORT_SHARE = 0.15, 0.7, 0.6
_NO_REGION = RegionFlags()


def open_study(
    path: Path,
    table: TableFlags,
    pickle: PickleFlags,
    allowed: SpaceFlags,
    search: SearchPlan,
    objective: str | None = None,
    region: RegionFlags = _NO_REGION,
    *,
    command: str | None = None,
) -> Study:
    """Fit a table, or load a model. `command` names one that optimises nothing."""
    kind = sources.kind_of(path)
    if kind != "pickle" and pickle.model_output is not None:
        raise InputError("--model-output is for pickled models. In a table, use --target.")
    if kind == "table":
        cells = tables.read_table(path, table)
        data = tables.choose_columns(
            cells,
            table,
            allowed,
            objective=objective,
            optimises=command is None,
            clock=search.before_search(CHECKS_SHARE),
        )
        return fit_study(data, table, allowed, search, objective, region, command)

    if given := [name for name, value in vars(table).items() if value not in (None, ())]:
        flag = "--" + given[0].replace("_", "-")
        raise InputError(f"{flag} is for tables, but {path} is a fitted model. Leave it out.")
    model = sources.load_pickle(path, pickle) if kind == "pickle" else sources.load_model(path)
    if search.flags.report is not None:
        invocation().files |= sources.digests(path)
    inputs, record = inputs_of(model), record_of(model)
    target = model.target_name or ("y" if "y" not in names_of(inputs) else "outcome")
    logs = record.encoding.logs if record.encoding else {}
    space = AllowedSettings(
        inputs,
        record.domain,
        model.X,
        [target],
        allowed,
        integers=record.integers,
        links=links_of(model),
        logs=logs,
    )
    formula = read_formula(objective, inputs, [target], {})
    parsed = read_region(region, space, command)
    _warn_of_ties(space, command)
    _reserve_for_plot(search, space, 1)
    study = Study(target, {target: model}, space, allowed.near_data, None, formula, parsed)
    return _prepared(study, search)


def fit_study(
    data: Dataset,
    table: TableFlags,
    allowed: SpaceFlags,
    search: SearchPlan,
    objective: str | None = None,
    region: RegionFlags = _NO_REGION,
    command: str | None = None,
) -> Study:
    inputs, X, links = data.encoded, data.X, find_links(data.X, data.encoded)
    if data.has_candidates:  # each can be made as it is listed, whatever the runs have in common
        X, links, allowed = np.vstack([X, data.pending]), [], replace(allowed, no_mixture=True)
    box = np.array([X.min(axis=0), X.max(axis=0)])
    logs = {i: 0.0 for i, name in enumerate(data.names) if name in data.logged}
    space = AllowedSettings(inputs, box, X, list(data.outcomes), allowed, links=links, logs=logs)
    formula = read_formula(objective, inputs, list(data.outcomes), data.ignored)
    parsed = read_region(region, space, command)
    _warn_of_ties(space, command)
    _reserve_for_plot(search, space, len(data.outcomes))
    fitted, fits, quiet = {}, search.before_search(_FITS_SHARE), search.flags.quiet
    for done, name in enumerate(data.outcomes):
        clock = fits.share(1 / (len(data.outcomes) - done))
        fitted[name] = tables.fit_outcome(data, name, table, quiet=quiet, clock=clock)
    models = {name: own.model for name, own in fitted.items()}
    left_out = {name: own.left_out for name, own in fitted.items()}
    study = Study(data.target, models, space, allowed.near_data, data, formula, parsed, left_out)
    return _prepared(study, search)


def _warn_of_ties(space: AllowedSettings, command: str | None) -> None:
    for note in space.notes if command != "predict" else ():  # which holds no row to anything
        warn(note)


def _reserve_for_plot(search: SearchPlan, space: AllowedSettings, outcomes: int) -> None:
    if search.draws:
        fits = outcomes * (search.flags.report is not None)
        search.reserve(plotting_seconds(len(space.fields), outcomes, fits))


def _prepared(study: Study, search: SearchPlan) -> Study:
    """Under a time limit, the slow parts of the report come first, so the search gets the rest."""
    if not search.is_timed:
        return study
    seconds = sum(map(factoring_seconds, study.models.values()))
    if search.draws:
        search.reserve(seconds)
    if seconds > _REPORT_SHARE * search.clock.seconds:
        if study.space.confidence is None:
            warn("There is no time for the standard deviations. For those, raise --time-limit.")
        return replace(study, is_hurried=True)
    _ = study.weak, [certainty.usual for certainty in study.certainties.values()]
    return study
