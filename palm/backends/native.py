"""The `native` backend: palm's own bounds, with no solver."""

from palm._bounds.catalogue import RELAXATORS
from palm._bounds.relaxator import Nodes, Target
from palm._bounds.scheduler import Context, Scheduler, WorkLedger, relaxators_for
from palm._compiled.workers import Workers
from palm._problem.options import Options
from palm._problem.problem import Problem
from palm._search.node_solver import NodeBatch, NodeBounds, NodeSolver


class NativeSolver(NodeSolver):
    """Hands each batch to the scheduler of the bounds in docs/method.md."""

    name = "native"
    _off: frozenset[str] = frozenset()  # the names of bounds to do without, for an ablation

    def open(self, problem: Problem, options: Options, threads: int) -> None:
        super().open(problem, options, threads)
        self._ledger, box = WorkLedger(off=self._off), (problem.lower, problem.upper)
        context = Context(
            problem.objective, *box, problem, RELAXATORS, Workers(threads), self._ledger
        )
        self._scheduler = Scheduler(context, relaxators_for(context))
        self._usual_batch = context.batch_size()
        self.batch_size = self._usual_batch

    def close(self) -> None:
        if scheduler := vars(self).pop("_scheduler", None):  # it may hold large matrices
            scheduler.context.workers.close()

    def bound(self, batch: NodeBatch) -> NodeBounds:
        nodes = Nodes.unknown(batch.lower.copy(), batch.upper.copy())
        nodes = self._scheduler.bound(nodes, Target(batch.cutoff, batch.gap, batch.deadline))
        self.batch_size = self._scheduler.batch_size or self._usual_batch
        self._proved = self._scheduler.proved
        return NodeBounds(nodes.bounds, nodes.points, nodes.scores, nodes.lower, nodes.upper)
