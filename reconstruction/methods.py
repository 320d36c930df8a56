"""The register of methods. Each declares itself, beside its own code."""

from protocol.errors import OnebitError
from reconstruction.bayes.method import BAYES
from reconstruction.linear.methods import LINEAR, LINEAR_INT
from reconstruction.method import Method
from reconstruction.own_method import OWN, own_method
from reconstruction.paper.methods import CP, LP, SSR

METHODS = {method.name: method for method in (SSR, LP, CP, BAYES, LINEAR, LINEAR_INT)}
SOLVERS = ("fast", "cvxpy")


def find(name: object) -> Method:
    """The method of this name, or one made from a user's class."""
    if callable(name):
        return own_method(name)
    if isinstance(name, str) and name == OWN:
        others = " or ".join(able_to_decode(OWN))
        raise OnebitError(
            f"this log is of a user's own method: give it as `method`, or use {others}"
        )
    if not isinstance(name, str) or name not in METHODS:
        raise OnebitError(f"unknown method {name!r}. Known: {', '.join(METHODS)}")
    return METHODS[name]


def able_to_decode(logged: str) -> list[str]:
    """The names of the methods that can read a log of this one."""
    return [name for name, m in METHODS.items() if m.decodes is None or logged in m.decodes]


def check_solver(name: object) -> None:
    """Refuse an unknown solver."""
    if not isinstance(name, str) or name not in SOLVERS:
        raise OnebitError(f"unknown solver {name!r}. Known: {', '.join(SOLVERS)}")
