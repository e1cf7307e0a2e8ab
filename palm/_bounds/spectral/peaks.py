"""The peak of a tilted terrain, at which to centre its envelope. Any other point is valid too."""

import math

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

from palm._base.arrays import Floats
from palm._bounds.spectral.terrain import Hills, Terrain
from palm._bounds.spectral.tilt import Tilt
from palm._compiled.jit import compiled, subroutine

_ITERATIONS = 400
_SETTLED = 1e-6  # a gradient as a share of the height: the envelope loses about its square


def climb(
    terrain: Terrain, bends: Floats, starts: Floats, iterations: int = _ITERATIONS
) -> tuple[Floats, Floats]:
    """A local peak of `hills / p + slope @ t` from each start, with its height."""
    steps, heights = np.array(starts, order="C"), np.empty(len(starts))
    work = np.empty((4, len(bends)))
    _climb(terrain.hills, terrain.half, terrain.slope, bends, iterations, steps, heights, work)
    return steps, heights


def within_rows(terrain: Terrain, bends: Floats, step: Floats) -> tuple[Floats, Tilt]:
    """From a peak, one that meets the rows too, and the prices that make it stationary."""
    matrix, slack, half = terrain.matrix, terrain.slack, terrain.half
    prices = np.zeros(len(slack))
    if (matrix @ step <= slack).all():
        return step, Tilt(bends, prices)
    sizes = np.linalg.norm(matrix, axis=1) + 1e-300
    normals, room = matrix / sizes[:, None], slack / sizes

    def depth(trial: Floats, scale: float = 1.0) -> tuple[float, Floats]:
        height, work = np.empty(1), np.empty((4, len(bends)))
        _climb(terrain.hills, half, terrain.slope, bends, 0, trial[None].copy(), height, work)
        return -height[0] / scale, -work[0] / scale

    # A sliver of room keeps the two rows of an equality compatible.
    rows = {"type": "ineq", "fun": lambda t: room + 1e-11 - normals @ t, "jac": lambda _: -normals}
    settings = {"bounds": Bounds(-half, half), "constraints": rows, "options": {"ftol": 1e-13}}
    found = minimize(depth, step, abs(depth(step)[0]) + 1e-300, jac=True, **settings).x
    if np.isfinite(found).all():
        step = np.where(np.abs(found) > half * (1.0 - 1e-9), np.sign(found) * half, found)

    value, gradient = depth(step)
    hills, active = -value - step @ terrain.slope, normals @ step > room - 1e-7
    if active.any() and hills > 1e-3 * np.abs(gradient).max():
        faces = np.diag(np.sign(step))[np.abs(step) == half]
        forces = nnls(np.vstack([normals[active], faces]).T, -gradient / hills, maxiter=10**5)[0]
        prices[active] = forces[: active.sum()] / sizes[active]
    return step, Tilt(bends, prices)


@subroutine
def _height(
    hills: Hills, half: Floats, slope: Floats, bends: Floats, step: Floats, gradient: Floats
) -> float:
    """`hills / p + slope @ t`. Its gradient is left in `gradient`."""
    value, lift = 0.0, 0.0
    for axis in range(len(step)):
        gradient[axis] = 0.0
        lift += 0.5 * bends[axis] * (half[axis] ** 2 - step[axis] ** 2)
    for part in range(len(hills.precisions)):
        precisions = hills.precisions[part]
        for term in range(hills.starts[part, 0], hills.starts[part + 1, 0]):
            offsets, squared, pull = hills.offsets[term], hills.fixed[term], 0.0
            for axis in range(len(step)):
                squared += precisions[axis] * (offsets[axis] - step[axis]) ** 2
            for layer in range(hills.starts[part, 1], hills.starts[part + 1, 1]):
                decay = math.exp(min(lift - 0.5 * hills.scales[layer] * squared, 300.0))
                value += hills.weights[term] * hills.shares[layer] * decay
                pull += hills.weights[term] * hills.shares[layer] * decay * hills.scales[layer]
            for axis in range(len(step)):
                gradient[axis] += pull * precisions[axis] * (offsets[axis] - step[axis])
    height = value
    for axis in range(len(step)):
        gradient[axis] += slope[axis] - value * bends[axis] * step[axis]
        height += slope[axis] * step[axis]
    return height


@compiled
def _climb(
    hills: Hills,
    half: Floats,
    slope: Floats,
    bends: Floats,
    iterations: int,
    steps: Floats,
    heights: Floats,
    work: Floats,
) -> None:
    """Projected gradients with Barzilai and Borwein's step. The last gradient is `work[0]`."""
    gradient, trial, trial_gradient = work[0], work[1], work[2]
    for start in range(len(steps)):
        step = steps[start]
        height = _height(hills, half, slope, bends, step, gradient)
        scale = abs(height) + 1e-300
        for axis in range(len(step)):
            scale += abs(gradient[axis])
        rate, recent = 1.0 / scale, height
        for _ in range(iterations):
            length = 0.0
            for axis in range(len(step)):
                move = rate * gradient[axis] / (1.0 + bends[axis])
                trial[axis] = min(max(step[axis] + move, -half[axis]), half[axis])
                length += (1.0 + bends[axis]) * (trial[axis] - step[axis]) ** 2
            if not length > (_SETTLED * min(rate * scale, 1.0)) ** 2 or rate * scale < 1e-12:
                break
            found = _height(hills, half, slope, bends, trial, trial_gradient)
            if not found >= recent:  # a step may go down, but not below the recent heights
                rate *= 0.25
                continue
            curvature = 0.0
            for axis in range(len(step)):
                curvature += (gradient[axis] - trial_gradient[axis]) * (trial[axis] - step[axis])
                step[axis], gradient[axis] = trial[axis], trial_gradient[axis]
            rate = length / curvature if 16.0 * rate * curvature > length else 16.0 * rate
            height, recent = found, recent + 0.3 * (found - recent)
            scale = max(scale, abs(height))
        heights[start] = height
