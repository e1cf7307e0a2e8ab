"""Which backends there are, and how a name becomes one."""

from __future__ import annotations

import os
from dataclasses import dataclass
from importlib import import_module, metadata
from importlib.util import find_spec

from palm._base.errors import BackendError, InputError, reraise_if_callers
from palm._search.node_solver import NodeSolver

ENTRY_POINT_GROUP = "palm.backends"


@dataclass(frozen=True)
class BackendInfo:
    """What a user needs to choose a backend.

    Attributes:
        version: That of the package behind it, or None if it is not installed.
        install: The command that installs it.
    """

    name: str
    available: bool
    version: str | None
    licence: str
    install: str


@dataclass(frozen=True)
class _BuiltIn:
    solver_class: str
    package: str
    licence: str
    install: str


_BUILT_IN = {
    "native": _BuiltIn("NativeSolver", "numba", "part of palm", "pip install numba"),
    "scip": _BuiltIn("ScipSolver", "pyscipopt", "Apache-2.0", "pip install pyscipopt"),
    "highs": _BuiltIn("HighsSolver", "highspy", "MIT", "pip install highspy"),
    "cvxpy": _BuiltIn("CvxpySolver", "cvxpy", "Apache-2.0", "pip install cvxpy"),
    "gurobi": _BuiltIn("GurobiSolver", "gurobipy", "commercial", "pip install gurobipy"),
}


def resolve_backend(backend: str | NodeSolver | None) -> NodeSolver:
    """Return an instance as it is, and a fresh one for a name.

    None means the backend that PALM_BACKEND names, or else "auto", which is the native one.
    """
    if isinstance(backend, NodeSolver):
        return backend
    if not (backend is None or isinstance(backend, str)):
        raise InputError(f"backend must be a name or a NodeSolver instance, but is {backend!r}.")

    source, name = "backend", backend
    if name is None:
        source, name = "PALM_BACKEND", os.environ.get("PALM_BACKEND", "").strip() or "auto"
    if name.lower() == "auto":
        name = "native"

    if name.lower() in _BUILT_IN:
        return _built_in(name.lower())
    plugins = _plugins()
    if name not in plugins:
        choices = ", ".join([*_BUILT_IN, *plugins])
        raise InputError(f"{source} is {name!r}, which is no backend. Choose from {choices}.")
    return _plugin(plugins[name])


def available_backends() -> list[str]:
    """The names of the backends that are installed."""
    return [backend.name for backend in describe_backends() if backend.available]


def describe_backends() -> list[BackendInfo]:
    """Every known backend, installed or not. No solver is imported to find out."""
    described = [
        BackendInfo(name, _installed(it.package), _version(it.package), it.licence, it.install)
        for name, it in _BUILT_IN.items()
    ]
    for name, entry in _plugins().items():
        about = entry.dist.metadata.json if entry.dist else {}
        licence = about.get("license_expression") or about.get("license") or "not stated"
        described.append(
            BackendInfo(
                name,
                available=True,
                version=entry.dist.version if entry.dist else None,
                licence=str(licence).partition("\n")[0],
                install=f"pip install {about.get('name', name)}",
            )
        )
    return described


def _built_in(name: str) -> NodeSolver:
    backend = _BUILT_IN[name]
    try:
        import_module(backend.package)
    except (ImportError, OSError) as error:
        reraise_if_callers(error)
        raise BackendError(
            f"The {name} backend cannot import {backend.package} ({error}). "
            f"Install it with: {backend.install}"
        ) from error
    solver: NodeSolver = getattr(import_module(f"palm.backends.{name}"), backend.solver_class)()
    return solver


def _plugins() -> dict[str, metadata.EntryPoint]:
    entries = metadata.entry_points(group=ENTRY_POINT_GROUP)
    return {entry.name: entry for entry in entries if entry.name.lower() not in _BUILT_IN}


def _plugin(entry: metadata.EntryPoint) -> NodeSolver:
    try:
        solver = entry.load()()
    except Exception as error:
        reraise_if_callers(error)
        raise BackendError(f"The {entry.name} backend failed to load: {error}") from error
    if not isinstance(solver, NodeSolver):
        raise BackendError(f"The entry point {entry.value} must give a NodeSolver when called.")
    return solver


def _installed(package: str) -> bool:
    try:
        return find_spec(package) is not None
    except ValueError:  # imported by other means, so it has no spec
        return True


def _version(package: str) -> str | None:
    try:
        distribution = "palm-mean" if package == "numba" else package  # native is palm's own code
        return metadata.version(distribution) if _installed(package) else None
    except metadata.PackageNotFoundError:
        return None
