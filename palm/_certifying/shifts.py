"""For each box of set points, some drifts that make a limit hard to meet."""

from __future__ import annotations

import numpy as np

from palm import checker
from palm._base.arrays import Bools, Floats
from palm._certifying.graph import refusal
from palm._certifying.planes import Circuit

_INWARD = 1.0 - 1e-9
_STARTS, _MOST_KEPT = 64, 12
_STEPS = (2.0, 1.0, 0.5, 0.25)  # of a coordinate search, in shares of the drift


def ties_of(certificate: checker.Certificate) -> list[Floats]:
    """The signs of the drifting inputs in each equality that has any."""
    assert certificate.drift is not None
    drifts, rows = np.asarray(certificate.drift.any(axis=0)), []
    for index in {rule.node for rule in certificate.rules if rule.is_equality}:
        node, row = certificate.nodes[index], np.zeros(len(drifts))
        if max(node.operands, default=0) >= len(drifts):
            raise refusal("drift together with an equality on a category")
        row[list(node.operands)] = node.factors
        if len(set(np.abs(row[drifts])) - {0.0}) > 1:
            raise refusal("the drift of inputs that have unequal coefficients in an equality")
        rows += [np.sign(row) * drifts] if row[drifts].any() else []
    if (np.abs(rows).sum(axis=0) > 1).any():
        raise refusal("the drift of an input that is in two equalities")
    return rows


class Drifts:
    """A drift is held as a share, from -1 to 1, of each input's greatest.

    The worst drifts of the best set point serve every box. Each box adds the worst of its centre.
    """

    def __init__(self, certificate: checker.Certificate, circuit: Circuit, best: Floats) -> None:
        assert certificate.drift is not None
        self._circuit, self._best, self._ties = circuit, best, ties_of(certificate)
        self._absolute, self._relative = certificate.drift
        self._axes = np.flatnonzero(certificate.drift.any(axis=0))
        self._pools: dict[checker.Inequality, Floats] = {}

    def straddled(self, lower: Floats, upper: Floats) -> Bools:
        """Along which inputs a box holds zero, so that the checker allows no relative drift."""
        return (self._relative > 0) & (lower < 0) & (upper > 0)  # type: ignore[no-any-return]

    def of_boxes(self, limit: checker.Inequality, lower: Floats, upper: Floats) -> Floats:
        """Shifts of the two corners, indexed by drift, corner, box and input."""
        centres, pool = (lower + upper) / 2.0, self._pool(limit)
        count, width = centres.shape
        shares = np.broadcast_to(pool[:, None], (len(pool), count, width))
        excesses = np.array([self._excess(limit, centres, it) for it in shares])
        order = np.argsort(-excesses, axis=0)[: len(self._axes) + 1]
        own = self._climbed(limit, centres, pool[order[0]], _STEPS)[0]
        shares = np.concatenate([own[None], pool[order]])

        corners = np.array([lower, upper])
        radii = self._relative * ~self.straddled(lower, upper) * np.abs(corners)
        radii = (self._absolute + radii) * _INWARD
        # Where the worst lies within the drift, each corner goes as near to it as it can.
        aims = centres + shares * (self._absolute + self._relative * np.abs(centres))
        aims = np.where(np.abs(shares) == 1, shares * np.inf, aims)
        shifts = np.clip(aims[:, None] - corners, -radii, radii)
        for signs in self._ties:
            least = radii.min(axis=0)
            shifts[..., signs != 0] = _balanced(shares, least, signs)[:, None][..., signs != 0]
        return shifts  # type: ignore[no-any-return]

    def _pool(self, limit: checker.Inequality) -> Floats:
        if limit not in self._pools:
            starts = np.zeros((_STARTS, len(self._best)))
            random = np.random.default_rng(0).uniform(-1.5, 1.5, (_STARTS, len(self._axes)))
            starts[:, self._axes] = random.clip(-1.0, 1.0)
            steps = [0.5, 0.5, *(0.5 ** np.arange(1, 10))]
            shares, excesses = self._climbed(limit, self._best + 0.0 * starts, starts, steps)
            kept: list[Floats] = []
            for found in shares[np.argsort(-excesses)]:
                if all(np.abs(found - other).max() > 0.05 for other in kept):
                    kept.append(found)
            self._pools[limit] = np.array(kept[:_MOST_KEPT])
        return self._pools[limit]

    def _excess(self, limit: checker.Inequality, points: Floats, shares: Floats) -> Floats:
        radii = self._absolute + self._relative * np.abs(points)
        shifts = shares * radii
        for signs in self._ties:
            shifts = np.where(signs != 0, _balanced(shares, radii, signs), shifts)
        return limit.sign * self._circuit.values(limit.node, points + shifts)

    def _climbed(
        self,
        limit: checker.Inequality,
        points: Floats,
        shares: Floats,
        steps: tuple[float, ...] | list[float],
    ) -> tuple[Floats, Floats]:
        shares, excesses = shares.copy(), self._excess(limit, points, shares)
        for step in steps:
            for axis in self._axes:
                for side in (-step, step):
                    trials = shares.copy()
                    trials[:, axis] = np.clip(trials[:, axis] + side, -1.0, 1.0)
                    if len(rows := np.flatnonzero(trials[:, axis] != shares[:, axis])):
                        found = self._excess(limit, points[rows], trials[rows])
                        better = found > excesses[rows]
                        rows = rows[better]
                        shares[rows], excesses[rows] = trials[rows], found[better]
        return shares, excesses


def _balanced(shares: Floats, radii: Floats, signs: Floats) -> Floats:
    """Shifts near some shares of the radii, for which `signs @ shifts` is exactly zero."""
    radii, signed = np.broadcast_to(radii * np.abs(signs), shares.shape), shares * signs
    # The sum falls as every share is lowered alike, and is straight between these places.
    places = np.sort(np.concatenate([signed - 1.0, signed + 1.0], axis=-1), axis=-1)
    sums = np.vecdot(np.clip(signed[..., None, :] - places[..., None], -1, 1), radii[..., None, :])
    falls = np.maximum(-np.diff(sums, axis=-1), 1e-300)
    root = (
        places[..., :1]
        + np.vecdot(np.diff(places, axis=-1), np.clip(sums[..., :-1] / falls, 0.0, 1.0))[..., None]
    )
    shifts = np.clip(signed - root, -1.0, 1.0) * radii * (1.0 - 1e-6)
    # On a coarse grid, floats add exactly. The widest input takes up what is left.
    grid = np.ldexp(1.0, np.frexp(radii.max(axis=-1, keepdims=True))[1] - 40)
    shifts = np.trunc(shifts / grid) * grid
    is_widest = np.arange(len(signs)) == radii.argmax(axis=-1)[..., None]
    return (shifts - is_widest * shifts.sum(axis=-1, keepdims=True)) * signs  # type: ignore[no-any-return]
