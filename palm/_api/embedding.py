"""`Embedding`: models inside the user's own SCIP, Gurobi, HiGHS or Pyomo model."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from typing import TYPE_CHECKING, Any

from palm._api.solve import read_request
from palm._base.errors import InputError
from palm._embedding.hosts import host_for
from palm._embedding.result import Plan
from palm._importers import from_model

if TYPE_CHECKING:
    from palm._embedding.links import HostLink


class Embedding:
    """Your own optimisation model, in which some variables are a trained model's outputs.

    Args:
        host: A `pyscipopt.Model`, `gurobipy.Model`, `highspy.Highs` or Pyomo model. palm solves
            copies of it, as it stands when `solve` is called.
        solver: For a Pyomo model: "highs", which is the default, "scip" or "gurobi".
    """

    def __init__(self, host: Any, solver: str | None = None) -> None:
        self._host, self._solver = host_for(host, solver), solver
        self._links: list[HostLink] = []

    def link(self, model: Any, inputs: Any, output: Any) -> None:
        """Require that `output == model(inputs)`.

        Args:
            model: A palm model or expression, or anything that `from_model` accepts.
            inputs: For each of the model's inputs, as a list or a dict by name: a variable of the
                host with finite bounds, a number, or a category's label.
            output: A variable of the host. Most solvers keep a new one above zero by default.
        """
        from palm._embedding.links import HostLink  # loads the compiler

        self._links.append(HostLink.read(from_model(model), inputs, output, self._host))

    def solve(
        self,
        *,
        rel_gap: float = 0.01,
        abs_gap: float = 0.0,
        time_limit: float | None = None,
        callback: Callable[[Plan], object] | None = None,
        progress: bool | None = None,
    ) -> Plan:
        """Find the best plan, with a bound that proves it up to the host's tolerances.

        Args:
            rel_gap, abs_gap: Stop when `gap <= max(abs_gap, rel_gap * abs(fun))`.
            time_limit: Seconds, set-up included.
            callback: Called with the current result after each step. A true value stops the solve.
            progress: Show a live display on stderr, as `minimize` does.

        Ctrl-C stops the solve and returns the best plan so far, with a valid bound. The host is
        left as it was, except that a Pyomo model's variables get the plan's values.
        """
        arguments = {name: value for name, value in locals().items() if name != "self"}
        request = read_request("solve", arguments | {"backend": "native", "threads": 1})
        if not self._links:
            raise InputError("Nothing is linked yet. Call link(model, inputs, output) first.")
        from palm._embedding.search import PlanSearch

        with closing(host_for(self._host.model, self._solver)) as host:
            spaces = [link.space(host) for link in self._links]
            host.open([variable for link in self._links for variable in link.variables])
            links = list(zip(self._links, spaces, strict=True))
            search = PlanSearch(host, links, request.solver, request.settings)
            plan = search.run()
            if (columns := search.master.best[1]) is not None:
                host.publish(columns)
        return plan
