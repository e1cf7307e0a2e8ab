"""What a backend outside palm is told of a problem."""

import numpy as np
import pytest

import palm
from palm.backends import NodeBounds, ProblemView


class Onlooker(palm.NodeSolver):
    def bound(self, batch):
        self.view = ProblemView(self.problem)
        return NodeBounds(np.full(len(batch), -np.inf))


def test_the_view_states_the_problem_as_a_minimisation():
    heat, count = palm.inputs(["heat", "count"])
    rules, solver = [heat + 2 * count <= 5, heat * count >= 1], Onlooker()
    box = {"heat": (0, 2), "count": palm.Choice([1, 2, 3])}
    palm.maximize(heat**2 + count, box, constraints=rules, backend=solver, node_limit=1)
    view, points = solver.view, np.array([[0.5, 3.0], [2.0, 1.0]])
    assert view.names == ("heat", "count")
    assert [view.lower.tolist(), view.upper.tolist()] == [[0, 1], [2, 3]]
    assert view.discrete.tolist() == [False, True]
    assert view.values(points) == pytest.approx([-3.25, -5])
    assert view.objective.predict(points) == pytest.approx([-3.25, -5])
    assert view.excesses(points) == pytest.approx(np.array([[-0.5], [-1]]))
    assert points @ view.matrix.T - view.limits == pytest.approx(np.array([[1.5], [-1]]))
    with pytest.raises(palm.InputError, match="a row of 2"):
        view.values([1.0, 2.0, 3.0])
