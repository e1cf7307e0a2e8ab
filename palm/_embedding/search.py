"""Alternates the host's mixed-integer solves with planes, splits and plans."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from palm._base.arrays import Floats
from palm._display.progress import Note
from palm._embedding.graph import KnownGraph
from palm._embedding.hosts.host import Host
from palm._embedding.links import HostLink
from palm._embedding.master import Master
from palm._embedding.partition import Partition, Piece
from palm._embedding.plans import seek_plan, seek_uniform_plans
from palm._embedding.relaxation import Relaxation, RelaxedSolution
from palm._embedding.result import Plan
from palm._problem.building import Rules, Space, pose
from palm._problem.fingerprint import fingerprint
from palm._problem.problem import Problem
from palm._problem.result import Result, Status
from palm._search.node_solver import NodeSolver
from palm._solving.run import Settings
from palm._solving.series import Series

_FIRST_BOXES = 20_000  # for the proof of one plane, which is only weaker if they run out
_FIRST_TOLERANCE, _FINEST = 1e-3, 1e-7  # of a link, as shares of its model's range
_FIRST_NODES, _MOST_NODES = 2000, 10**9  # of one mixed-integer solve
_GAP_SHARE = 0.3  # of the gap that is left: what one such solve may leave
_WINDOWS = (6, 8, 10, 10, 12, 12)  # links that are free at once, in each sweep
_WINDOW_ROUNDS, _WINDOW_NODES = 3, 200
_REACHES = (2, 1)  # links on each side of one that fails to hold, which are freed to mend it

_MESSAGES = {
    Status.OPTIMAL: "The gap closed: no plan beats this one by more than {gap:.3g}.",
    Status.TIME_LIMIT: "Time ran out with {left}; raise time_limit or allow a wider gap.",
    Status.PRECISION_LIMIT: "The host's tolerances stopped the solve with {left}; raise abs_gap.",
    Status.INTERRUPTED: "The solve was stopped with {left}; run it for longer to close the gap.",
    Status.INFEASIBLE: "No plan can meet the host's constraints and the links; relax them.",
}


class PlanSearch(Series[Plan]):
    def __init__(
        self,
        host: Host,
        links: Sequence[tuple[HostLink, Space]],
        solver: NodeSolver,
        settings: Settings,
    ) -> None:
        super().__init__(solver, settings)
        self._host, self._given = host, links
        self.master = Master(host, settings, self.check)
        self._links: list[Partition] = []
        self._most_boxes = _FIRST_BOXES

    def search(self) -> Status:
        master = self.master
        self._set_up()
        whole = Relaxation(master, self._links, _FIRST_TOLERANCE)
        whole.separate([link.pieces[0] for link in self._links], None)
        nodes, share, swept = _FIRST_NODES, _GAP_SHARE, math.inf
        is_first = True  # the hulls alone often lead to a poor local optimum, where windows stay
        while not master.is_closed and whole.tolerance > _FINEST and nodes < _MOST_NODES:
            before = self._state
            solution, is_solved = whole.choose(share * self._gap_above(master.bound), nodes)
            if solution is not None:
                self._refine(whole, solution)
            if not is_solved:
                nodes *= 4 if solution is None else 2
            elif self._state == before:
                whole.tolerance, share = 0.25 * whole.tolerance, 0.5 * share
                self._most_boxes *= 4
            if master.best[0] < swept and not is_first:
                self._sweep(whole)
                swept = master.cutoff(0.5)
            is_first = False
            self.check()
        return Status.PRECISION_LIMIT

    def _set_up(self) -> None:
        host, graphs = self._host, dict[tuple[str, ...], KnownGraph]()
        for link, space in self._given:
            self.check()
            problem = pose(link.expression, space, Rules())
            if (key := tuple(fingerprint(problem).values())) not in graphs:
                graphs[key] = KnownGraph(problem, space, self._prove)
            graph = graphs[key]
            inputs = np.array([host.column(link.inputs[axis]) for axis in graph.axes], dtype=int)
            pieces = [Piece(graph.root)]
            self._links.append(Partition(graph, inputs, host.column(link.output), pieces))
        sizes = np.ones(len(host.cost))
        for own in self._links:
            sizes[own.columns] = own.graph.units
        self.master.scale_to(sizes)

    def _prove(self, problem: Problem, gap: float) -> Result:
        most = self._most_boxes
        return self.solve(problem, lambda _: False, abs_gap=gap, rel_gap=0.0, most_nodes=most)

    @property
    def _state(self) -> tuple[float, int]:
        """It changes with the best plan, and with the relaxation."""
        pieces = (piece for link in self._links for piece in link.pieces)
        return self.master.best[0], sum(1 + len(it.planes) + it.cell.is_empty for it in pieces)

    @property
    def _plan(self) -> Floats:
        plan = self.master.best[1]
        assert plan is not None
        return plan

    def _gap_above(self, bound: float) -> float:
        """The gap that is left, or a guess at it while there is no plan."""
        if not math.isfinite(bound):
            return 0.0
        best = self.master.best[0]
        return best - bound if best < math.inf else 0.1 * abs(bound)

    def _refine(self, relaxation: Relaxation, solution: RelaxedSolution) -> None:
        """Make a plan of a solution, and cut it off."""
        master, separated = self.master, relaxation.separate(solution.pieces, solution.columns)
        columns = solution.columns if separated is None else separated[0]
        nearly = seek_plan(relaxation, columns)
        if master.best[1] is None:
            seek_uniform_plans(relaxation, columns)
        if separated is not None and not master.is_closed:
            relaxation.split(RelaxedSolution(columns, solution.pieces), separated[1])
        if nearly is not None and not relaxation.pinned:
            self._mend(nearly, relaxation.tolerance)

    def _sweep(self, whole: Relaxation) -> None:
        """Improve the plan a few links at a time. Their splits are those that the proof needs."""
        master, links = self.master, self._links
        for sweep, width in enumerate(_WINDOWS):
            if len(links) <= 2 * width:
                return
            goal = master.cutoff(0.5)
            for start in range(-(sweep % 2) * (width // 2), len(links), width):
                self._improve(links[max(start, 0) : start + width], self._plan, whole.tolerance)
            seek_plan(whole, self._plan)
            if master.best[0] > goal and sweep:
                return

    def _mend(self, columns: Floats, tolerance: float) -> None:
        """Where a solution is a plan but for a few links, free those and their neighbours."""
        links = self._links
        misses = np.flatnonzero([not link.holds(columns) for link in links])
        for reach in _REACHES:
            window = [link for at, link in enumerate(links) if (abs(misses - at) <= reach).any()]
            if 0 < len(window) <= 0.5 * len(links):
                self._improve(window, columns, tolerance)
                return

    def _improve(self, window: list[Partition], plan: Floats, tolerance: float) -> None:
        """Search among the plans that differ from this one only in a window of links."""
        master, others = self.master, [link for link in self._links if link not in window]
        relaxation = Relaxation(master, window, tolerance, others, plan)
        gap = 0.5 * relaxation.allowed(master.cost_of(plan))
        for _ in range(_WINDOW_ROUNDS):
            if master.is_closed:
                return
            before = self._state
            if solution := relaxation.choose(gap, _WINDOW_NODES)[0]:
                self._refine(relaxation, solution)
            if self._state == before:
                return

    def answer(self, status: Status) -> Plan:
        master = self.master
        (best, columns), least = master.best, master.bound
        fun, bound = master.objective(best), master.objective(min(least, best))
        gap = math.inf if columns is None else abs(fun - bound)
        if columns is None and least == math.inf:
            status = Status.INFEASIBLE
        elif columns is not None and best - least <= master.asked(best):
            status = Status.OPTIMAL
        left = "no plan found" if columns is None else f"a gap of {gap:.3g}"
        effort = self.effort
        effort["backend"] = self._host.name
        return Plan(
            fun=fun,
            bound=bound,
            gap=gap,
            status=status,
            message=_MESSAGES[status].format(gap=gap, left=left),
            solver_calls=master.calls,
            _host=self._host,
            _columns=columns,
            **effort,
        )

    def glance(self) -> Note:
        plan = self.answer(Status.INTERRUPTED)
        state = f"best {plan.fun:.7g}  bound {plan.bound:.7g}  gap {plan.gap:.3g}  "
        hint = "Ctrl-C accepts this plan." if plan.gap < math.inf else "Ctrl-C stops the solve."
        return Note(state, self.nodes, self.seconds, f"  {hint}")

    def word_for(self, status: Status) -> str:
        return self.answer(status).status
