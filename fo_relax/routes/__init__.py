"""One module for each kind of form, saying which methods, rounding and engines serve it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from fo_relax.methods.driver import MethodFactory
from fo_relax.problems.base import Problem
from fo_relax.runtime.run import Run
from fo_relax.search import Engine


@dataclass(frozen=True, kw_only=True)
class Route:
    """The way from a form to a proved optimum."""

    methods: Mapping[str, MethodFactory]
    auto_method: Callable[[Run], str]
    # Yields points in the user's terms, from `run.relaxed`. Each is offered to the run, and the
    # generator is dropped once the gap closes or time is up; so the cheapest comes first.
    rounding: Callable[[Run], Iterable[Any]]
    engines: Mapping[str, Engine] = field(default_factory=dict)
    # The engines that "auto" tries, in order, until one is available. By default all of them.
    auto_engines: Callable[[Run], list[str]] | None = None


def route_for(problem: Problem) -> Route:
    """Return the route of a problem's form."""
    return import_module(f"fo_relax.routes.{problem.form.kind}").ROUTE


def deferred(module: str, name: str) -> Callable[..., Any]:
    """Stand in for a method or engine whose imports are slow or optional, until it is called."""
    return lambda *arguments: getattr(import_module(module), name)(*arguments)
