"""`verify` and `window`: check the arguments, then hand over to the search."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from palm._algebra.categories import Category
from palm._algebra.inputs import by_field, names_of, points_of
from palm._api.certificates import wants_certificate
from palm._api.solve import NO_CHECKPOINT, NO_EXCLUSIONS, read_request, refuse
from palm._base.arrays import Floats, as_number
from palm._base.errors import InputError
from palm._problem.guarantees import Verdict, Window

if TYPE_CHECKING:
    from palm._problem.building import Space

_NO_GAPS = dict.fromkeys(("abs_gap", "rel_gap"), "Leave it out: a claim is decided by its sign.")


def verify(claims: Any, bounds: Any = None, **arguments: Any) -> Verdict:
    """Prove that some claims hold at every allowed point, or find a point where one fails.

    Args:
        claims: Comparisons such as `purity >= 97` or `palm.derivative(model, "heat") >= 0`.
            A claim fails wherever it is undefined.
        bounds: As for `minimize`. With `constraints`, they say which points are allowed.
        arguments: Those of `minimize`, but for the gaps, `drift` and `checkpoint`. A `callback` is
            given the current `Verdict`.
    """
    path, proof = arguments.pop("certificate", None), None
    request = read_request("verify", arguments)
    refuse("verify", arguments, _NO_GAPS | NO_CHECKPOINT)
    from palm._problem.building import read_rules, read_space  # these load the compiler
    from palm._regions.claims import pieces_of, read_claims
    from palm._regions.verification import Trial, Verification

    excesses, rules = read_claims(claims), read_rules(request.constraints)
    space = read_space(excesses, bounds, rules, request.integrality)
    lower, upper = space.box
    trials = [Trial(claim, lower, upper, rules) for claim in pieces_of(excesses, space)]
    for trial in trials if request.exclude is not None else ():
        excluded = points_of(space.inputs, request.exclude, "exclude")
        trial.problem = trial.problem.excluding(excluded, request.apart)
    if wants_certificate(path, arguments):
        from palm._certifying.claims import VerdictClaim

        proof = VerdictClaim(path, excesses, space, rules)
    verdict = Verification(trials, space, request.solver, request.settings).run()
    if proof:
        proof.certify(verdict, request.settings)
    return verdict


def window(claims: Any, bounds: Any = None, *, around: Any = None, **arguments: Any) -> Window:
    """A box, as large as palm can find, in which every claim is proved at every point.

    Whatever the status, a box that is returned is safe. Another may be larger.

    Args:
        claims: As for `verify`.
        around: A point that the box must hold: a result, a list, or a dict by name of some inputs.
        arguments: As for `verify`, but for `exclude`. An inequality in `constraints` holds
            throughout the box too. The box is to be read together with any linear equality.
    """
    path, proof = arguments.pop("certificate", None), None
    request = read_request("window", arguments)
    refuse("window", arguments, _NO_GAPS | NO_CHECKPOINT | NO_EXCLUSIONS)
    from palm._problem.building import read_rules, read_space  # these load the compiler
    from palm._regions.claims import read_claims
    from palm._regions.window import WindowSearch

    excesses, rules = read_claims(claims), read_rules(request.constraints)
    space = read_space(excesses, bounds, rules, request.integrality)
    point = _read_around(around, space)
    if wants_certificate(path, arguments):
        from palm._certifying.claims import WindowClaim

        proof = WindowClaim(path, excesses, space, rules)
    found = WindowSearch(excesses, space, rules, point, request.solver, request.settings).run()
    if proof:
        proof.certify(found, request.settings)
    return found


def _read_around(around: Any, space: Space) -> Floats:
    """A point of the domain, with NaN for each input that was left out."""
    inputs, domain = space.inputs, space.domain
    point = np.full(inputs.dimension, np.nan)
    if around is None:
        return point
    if (given := getattr(around, "settings", around)) is None:
        raise InputError("around is a result that has no point. Leave it out.")
    if inputs.names is None and hasattr(given, "items"):  # as `settings` names them
        places = {name: place for place, name in enumerate(names_of(inputs))}
        given = {places.get(key, key): value for key, value in given.items()}
    for field, value in by_field(inputs, given, "around").items():
        if isinstance(field, Category):
            point[list(field.columns)] = field.table[field.position(value)]
        else:
            point[field] = as_number(value, "A value of around")
    filled = np.where(np.isnan(point), domain.lower, point)
    for column in np.flatnonzero(domain.rounded(filled.clip(domain.lower, domain.upper)) != filled):
        raise InputError(
            f"around has {filled[column]:g} for input {names_of(inputs)[column]!r}, which its "
            "bounds do not allow. Change one or the other."
        )
    return point
