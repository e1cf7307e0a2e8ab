import numpy as np
import pytest

import palm

heat, flow = palm.inputs(["heat", "flow"])


def test_a_claim_that_holds_has_margins_and_a_closest_call(hill, backend):
    claims = [hill <= 11, palm.derivative(hill, "heat") >= 0]
    verdict = palm.verify(claims, {"heat": (40, 59)}, backend=backend)
    assert (verdict.status, bool(verdict), verdict.backend) == ("holds", True, backend)
    assert 0 <= verdict.margins[0] <= 1.02
    assert 40 <= verdict.settings["heat"] <= 59


def test_a_claim_that_fails_has_a_counterexample(hill):
    verdict = palm.verify([hill <= 11, palm.derivative(hill, "heat") >= 0], {"heat": (40, 60.01)})
    assert (verdict.status, verdict.claim, bool(verdict)) == ("fails", 1, False)
    assert verdict.settings["heat"] > 60
    assert verdict.margins[0] >= 0 > verdict.margins[1]


def test_it_stops_at_the_sign(rugged):
    least = palm.minimize(rugged, abs_gap=1e-6)
    assert palm.verify([rugged >= least.fun - 20]).nodes < least.nodes
    assert palm.verify([rugged >= least.fun + 2]).nodes < least.nodes


def test_a_hard_claim_hides_no_false_one(endless):
    claims = [palm.ucb(endless) <= 8, endless <= 0]
    assert palm.verify(claims, node_limit=2000).status == "fails"


def test_a_limit_or_rounding_leaves_it_unknown(hill, endless):
    assert "no slack" in palm.verify([hill <= 10]).message
    verdict = palm.verify([palm.ucb(endless) <= 8], callback=lambda now: now.status == "unknown")
    assert verdict.status == "unknown"
    assert "stopped" in verdict.message


def test_a_linear_claim_may_be_tight(hill):
    verdict = palm.verify([heat <= 90, abs(flow - 2.5) <= 1.5], [(40, 90), (1, 4)])
    assert verdict.status == "holds"
    assert verdict.margins.tolist() == [0, 0]
    assert verdict.x is not None


def test_only_allowed_points_count(plant, hill):
    claims, near = [plant >= 30], {"dose": (0.05, 0.4), "stages": (3, 5)}
    assert palm.verify(claims, near).settings["solvent"] == "toluene"
    assert palm.verify(claims, near | {"solvent": ["water", "ethanol"]})
    assert palm.verify([hill <= 7], constraints=[flow >= 2.9])
    steps = [palm.Choice([60]), palm.Choice([1, 2, 3])]
    assert palm.verify([hill <= 7], steps, exclude=[[60, 2]])
    with pytest.warns(palm.PalmWarning, match="hold of nothing"):
        palm.verify([hill <= 7], constraints=[flow >= 5])


def test_a_claim_fails_where_it_is_undefined():
    assert palm.verify([palm.sqrt(flow) <= 3], {"heat": (0, 1), "flow": (0, 4)}).margins[0] > 0
    verdict = palm.verify([palm.sqrt(flow) <= 3], {"heat": (0, 1), "flow": (-1, 4)})
    assert verdict.status == "fails"
    assert "undefined" in verdict.message
    assert verdict.margins[0] == -np.inf


@pytest.mark.parametrize("function", [palm.verify, palm.window])
def test_bad_input_is_refused(function, hill):
    for claims, arguments, message in [
        ([], {}, "not a claim"),
        ([hill], {}, "not a claim"),
        ([hill == 3], {}, "equality"),
        ([hill <= 3], {"abs_gap": 0.1}, "takes no abs_gap"),
        ([hill <= 3], {"drift": [1, 1]}, "takes no drift"),
        ([hill <= 3], {"checkpoint": "proof.npz"}, "takes no checkpoint"),
    ]:
        with pytest.raises(palm.InputError, match=message):
            function(claims, **arguments)


@pytest.mark.parametrize("claim", [palm.log(flow) >= -1, heat / flow <= 2, (flow - 3) ** -2 >= 0])
def test_a_claim_fails_on_a_pole(claim):
    verdict = palm.verify([claim], {"heat": (0, 1), "flow": (0, 4)}, integrality={"flow": 1})
    assert (verdict.status, verdict.margins[0]) == ("fails", -np.inf)
    assert verdict.settings["flow"] in (0, 3)


def test_a_divisor_must_be_proved_to_stay_off_zero(hill):
    assert palm.verify([heat / hill >= 0, palm.log(flow) >= -70], {"flow": (1e-30, 4)})
    assert not palm.verify([(hill - 5) ** -2 >= 0])


@pytest.mark.parametrize(
    ("claim", "rule"),
    [
        (3 * heat + 3 * flow <= 3, heat + flow == 1),
        (heat + flow <= 1, heat + flow <= 1),
        (heat <= 1, heat**2 + flow**2 <= 1),
    ],
)
def test_the_tolerance_of_a_constraint_makes_no_counterexample(claim, rule):
    assert palm.verify([claim], [(0, 2), (0, 2)], constraints=rule).status != "fails"
    tighter = claim.excess + 1e-5 <= 0
    assert palm.verify([tighter], [(0, 2), (0, 2)], constraints=rule).status == "fails"


def test_a_linear_claim_is_not_proved_by_a_constant_that_was_rounded_away():
    assert not palm.verify([(heat + 0.5 - flow).at([heat + 1e16, 1e16]) <= 0], [(-1, 0), (0, 1)])


def test_a_part_without_names_keeps_the_inputs_that_it_was_joined_to():
    first, square = palm.linear([1, 0]), [(0, 1), (0, 1)]
    swapped = 0 * palm.inputs(["flow", "heat"])[0]  # so `first` is the flow
    rooted = swapped + palm.sqrt(first - 0.5) <= 5
    assert palm.minimize(heat + flow, square, constraints=rooted).bound <= 0.5
    assert palm.verify([heat <= 5, rooted], [(0.6, 1), (0, 1)]).status == "fails"
    assert palm.verify([heat <= 5, swapped + first <= 0.5], [(0, 0.5), (0, 1)]).margins[1] <= -0.5
    capped = 0 * heat + palm.maximum(swapped - 5, first) <= 0.5
    assert palm.maximize(flow - heat, square, constraints=capped).settings["flow"] < 0.5 + 1e-6
