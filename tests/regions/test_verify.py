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
