import numpy as np
import pytest

import palm
from palm._problem.guarantees import window_trace

heat, flow = palm.inputs(["heat", "flow"])
SQUARE = [(0, 1), (0, 1)]


def test_the_largest_box_in_an_ellipse(hill, backend):
    found = palm.window([hill >= 10 * np.exp(-0.25)], backend=backend)
    assert found.success
    assert found.ranges["heat"] == pytest.approx((50, 70), abs=0.5)
    assert found.ranges["flow"] == pytest.approx((1.5, 2.5), abs=0.03)
    assert 0.97 * 0.4 / 3 <= found.share <= 0.4 / 3
    assert len(window_trace(found).stops) == 4


def test_the_broad_region_wins_unless_around_says_otherwise():
    narrow = palm.PosteriorMean([[0.2, 0.2]], [5.0], lengthscales=0.03)
    claims = [narrow + palm.PosteriorMean([[0.7, 0.7]], [1.0], lengthscales=0.15) >= 0.5]
    assert (palm.window(claims, SQUARE).lower > 0.5).all()
    for around in ([0.21, 0.17], {"x1": 0.21}, palm.maximize(narrow, SQUARE)):
        found = palm.window(claims, SQUARE, around=around)
        assert found.success
        assert found.lower[0] <= 0.21 <= found.upper[0] < 0.3
        assert found.share > 0.005


def test_around_may_lie_close_to_a_limit(hill):
    found = palm.window([hill >= hill.predict([75, 2])[0] - 1e-7], around=[75, 2])
    assert found.success
    assert found.lower[0] < 50 < 75 <= found.upper[0]


def test_an_inequality_holds_throughout_and_a_fixed_input_is_no_side(hill):
    found = palm.window([hill >= 5], {"flow": (2, 2)}, constraints=[heat + flow <= 72])
    assert found.ranges == {"heat": pytest.approx((40, 70), abs=1e-4), "flow": (2, 2)}
    assert found.upper[0] <= 70
    assert found.share == pytest.approx(0.6, abs=1e-4)


def test_labels_integers_logarithms_and_deviations(plant):
    claims = [palm.lcb(plant) >= 38]
    found = palm.window(claims)
    assert found.success
    assert found.ranges["solvent"] == ("ethanol", "water")
    (low, high), (fewest, most) = found.ranges["dose"], found.ranges["stages"]
    assert fewest < 4 < most
    assert found.share == pytest.approx((high - low) / 0.99 * (most - fewest + 1) / 6 * 2 / 3)
    assert palm.verify(claims, found.ranges)


def test_a_mixture_is_read_with_its_sum():
    parts, peak = palm.inputs(3), palm.PosteriorMean([[0.4, 0.3, 0.3]], [1.0], lengthscales=0.2)
    claims, rules = [peak >= np.exp(-0.5)], [sum(parts) == 1]
    found = palm.window(claims, [(0, 1)] * 3, constraints=rules)
    assert found.success
    assert found.upper - found.lower == pytest.approx([0.2 * np.sqrt(2)] * 3, abs=0.01)  # a hexagon
    assert palm.verify(claims, list(found.ranges.values()), constraints=rules)


def test_a_mixture_whose_worst_points_are_vertices():
    parts = palm.inputs(4)
    claim = sum((part - 0.25) ** 2 for part in parts) <= 0.08
    found = palm.window([claim], [(0, 1)] * 4, constraints=sum(parts) == 1)
    # The largest cube about the centre has vertices with two parts up and two down.
    assert found.success
    assert found.share >= 0.9 * (2 * np.sqrt(0.02)) ** 4


def test_at_most_leaves_some_inputs_at_zero():
    peak = palm.PosteriorMean([[0.5, 0.1, 0.6]], [1.0], lengthscales=0.3)
    found = palm.window([peak >= 0.6], [(0, 1)] * 3, constraints=[palm.at_most(2, [0, 1, 2])])
    assert found.ranges["x2"] == (0, 0)
    assert found.share > 0.1


def test_a_good_region_that_sampling_cannot_find():
    pair = palm.PosteriorMean([[0.3, 0.3], [0.3 + 1e-7, 0.3]], [1e3, -1e3], lengthscales=1e-4)
    found = palm.window([pair >= 0.55], SQUARE)
    assert found.success
    assert found.share > 0
    assert pair.predict([found.lower, found.upper]).min() >= 0.55


def test_a_window_leaves_out_a_pole(hill):
    found = palm.window([hill / (flow - 1) >= -50], {"flow": (0, 5)}, integrality={"flow": 1})
    assert found.ranges["flow"] == (2, 5)


def test_a_violation_smaller_than_rounding_ends_the_search():
    blurred = palm.PosteriorMean([[0.5, 0.5]] * 3, [10, 1e6, -1e6], lengthscales=0.5)
    found = palm.window([blurred >= 10 / np.e + 1e-8], SQUARE, node_limit=5000)
    assert found.status != "node_limit"
    assert 0.9 < found.share < 1


def test_everything_or_nothing_is_good(hill):
    assert palm.window([hill <= 11]).share == 1
    found = palm.window([hill >= 9, heat >= 75])
    assert (found.status, found.success, found.share) == ("infeasible", False, 0)
    assert found.lower is found.upper is found.ranges is None


def test_a_box_is_safe_whenever_it_is_stopped(bumpy):
    found = palm.window([bumpy <= 0.3], SQUARE, callback=lambda now: now.lower is not None)
    assert found.status == "interrupted"
    assert palm.verify([bumpy <= 0.3], np.transpose([found.lower, found.upper]))
    assert palm.window([bumpy <= 0.3], SQUARE, time_limit=0).status == "time_limit"


@pytest.mark.parametrize(
    ("around", "message"),
    [
        ([85, 2], "breaks claim 0 by"),
        ({"flow": 4}, "at best"),
        ({"heat": 95}, "bounds do not allow"),
        ({"time": 1}, "names 'time'"),
        ([60], "one for each input"),
    ],
)
def test_a_bad_point_to_go_around_is_refused(hill, around, message):
    with pytest.raises(palm.InputError, match=message):
        palm.window([hill >= 8], around=around)
