"""The solvers' models that palm can extend, each in a file that loads only when it is used."""

from importlib import import_module
from typing import Any

from palm._base.errors import InputError
from palm._embedding.hosts.host import Host
from palm.backends._registry import resolve_backend

_HOSTS = {
    "scip": ("pyscipopt", "Model", "ScipHost"),
    "gurobi": ("gurobipy", "Model", "GurobiHost"),
    "highs": ("highspy", "Highs", "HighsHost"),
}


def host_for(model: Any, solver: str | None) -> Host:
    """A new host for a solver's own model, or for a Pyomo model and the name of a solver."""
    if solver is not None and (not isinstance(solver, str) or solver.lower() not in _HOSTS):
        raise InputError(f"solver is {solver!r}. Choose from {', '.join(_HOSTS)}.")
    kinds = {(base.__module__.partition(".")[0], base.__name__) for base in type(model).__mro__}
    if ("pyomo", "BlockData") in kinds:
        from palm._embedding.hosts.pyomo import PyomoHost

        return PyomoHost(model, _host_class((solver or "highs").lower()))
    for name, (package, kind, _) in _HOSTS.items():
        if (package, kind) in kinds:
            if solver is not None and solver.lower() != name:
                raise InputError(f"A {package}.{kind} is solved by {name}. Leave solver out.")
            host: Host = _host_class(name)(model)
            return host
    raise InputError(
        f"palm cannot extend a {type(model).__name__}. Pass a pyscipopt.Model, a gurobipy.Model, "
        "a highspy.Highs or a Pyomo ConcreteModel."
    )


def _host_class(name: str) -> Any:
    resolve_backend(name)  # which says how to install it
    return getattr(import_module(f"{__name__}.{name}"), _HOSTS[name][2])
