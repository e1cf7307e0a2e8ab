"""`make mutants`: breaks each of some bounds in a copy of the code, and sees that a test fails.

Words on the command line choose the mutants whose names hold one of them.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]

# A file under palm/_bounds, its text, what replaces that, and the tests that should notice.
MUTANTS = {
    "no observation noise in the trust regions": (
        "uncertainty/whole.py",
        "self._sets.deviation.expression.noise",
        "0.0",
        "test_conformance and regions",
    ),
    "no observation noise in the kriging dual": (
        "uncertainty/kriging_dual.py",
        "sets.deviation.expression.noise",
        "0.0",
        "test_conformance and kriging",
    ),
    "no observation noise in the kriging floor": (
        "uncertainty/kriging_floor.py",
        "self._sets.deviation.expression.noise",
        "0.0",
        "almost_exactly",
    ),
    "no bulge within a shell": (
        "spectral/trust_region.py",
        "(ends[1] - ends[0]) ** 2 / 8.0",
        "0.0",
        "bulge",
    ),
    "inward gradients dropped on a face": (
        "spectral/trust_region.py",
        "np.sign(gradient) * self._centre >=",
        "np.abs(self._centre) >=",
        "inward",
    ),
    "a term in three inputs takes the other side": (
        "sums/cubic.py",
        "steepest, one, side * abs(coefficient)",
        "steepest, one, -side * abs(coefficient)",
        "vertices_and_edges",
    ),
    "a shrunk box's bound counts in full": (
        "relaxator.py",
        "np.minimum(bounds, cutoff)",
        "bounds",
        "what_is_left",
    ),
    "a constant is left out of the cutoff": (
        "forms/lone.py",
        "needed = cutoff - form.constant",
        "needed = cutoff",
        "denied",
    ),
    "the ball around a peak is too small": (
        "spectral/centred_bound.py",
        "reach = radius * ",
        "reach = 0.5 * radius * ",
        "ball_keeps or within_its_radius",
    ),
    "a term's range is taken from the wrong end": (
        "forms/implied.py",
        ".min(axis=(0, 1))",
        ".max(axis=(0, 1))",
        "implied",
    ),
    "a thinned posterior has too little noise": (
        "forms/thinning.py",
        "noise=known.noise[rows]",
        "noise=0.01 * known.noise[rows]",
        "thinning or thinned",
    ),
    "the variance dual forgets the gain": (
        "uncertainty/variance_dual.py",
        "losses, math.inf",
        "losses, 0.0",
        "test_kriging_dual and dense_data",
    ),
    "the kriging floor's weights cost nothing": (
        "uncertainty/kriging_floor.py",
        "self._basis.energy(weights) /",
        "0.0 /",
        "almost_exactly",
    ),
    "only the widest output has a variance": (
        "uncertainty/kriging_dual.py",
        "math.hypot(*(it.unit for it in bases))",
        "max(it.unit for it in bases)",
        "test_pooled",
    ),
    "the rest's cross terms are dropped": (
        "spectral/rest.py",
        "diagonal + couplings",
        "diagonal",
        "test_rest",
    ),
    "a tilt scales the rest down too": (
        "spectral/centred_bound.py",
        "swing - at_centre + ceilings",
        "swing - at_centre",
        "test_rest",
    ),
    "the radius lies along the fastest axis": (
        "spectral/bumps.py",
        "totals.max(axis=1)",
        "totals.min(axis=1)",
        "test_rest or shell",
    ),
}


def survives(copy, file, text, replacement, tests):
    path = copy / "palm" / "_bounds" / file
    source = path.read_text(encoding="utf-8")
    if source.count(text) != 1:
        sys.exit(f"{file} has {text!r} {source.count(text)} times. Bring its mutant up to date.")
    path.write_text(source.replace(text, replacement), encoding="utf-8")
    command = [sys.executable, "-m", "pytest", "-qx", "property_tests", "-k", tests]
    run = subprocess.run(
        command,
        cwd=copy,
        env=os.environ | {"PYTHONPATH": str(copy)},
        capture_output=True,
        text=True,
        check=False,
    )
    path.write_text(source, encoding="utf-8")
    if run.returncode not in (0, 1):
        sys.exit(f"The tests {tests!r} did not run:\n{run.stdout}{run.stderr}")
    return run.returncode == 0


def main(words):
    with tempfile.TemporaryDirectory() as folder:
        copy, survivors = Path(folder), 0
        for name in "palm", "property_tests":
            shutil.copytree(ROOT / name, copy / name)
        for name in "conftest.py", "pyproject.toml":
            shutil.copy(ROOT / name, copy)
        for name, mutant in MUTANTS.items():
            if words and not any(word in name for word in words):
                continue
            survivors += (is_alive := survives(copy, *mutant))
            print("SURVIVED" if is_alive else "killed  ", name, flush=True)
    return survivors


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
