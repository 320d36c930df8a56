"""The register of methods: each one's estimator, its defaults, and how it spends a budget."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import log2

from protocol.errors import OnebitError
from reconstruction.adaptive import AdaptiveEstimator
from reconstruction.estimator import PRECISION, Estimator, Prior, Problem
from reconstruction.lp import LpEstimator

SOLVERS = ("fast", "cvxpy")


@dataclass(frozen=True)
class Wish:
    """What the user fixed of a frame's budget. None leaves it to the method."""

    size: int  # n
    measurements: int | None  # m
    stages: int | None  # T
    has_target: bool  # frames stop by themselves, so T is only a cap


@dataclass(frozen=True, kw_only=True)
class Method:
    """One way to choose thresholds and estimate frames. Pairs are (for 1-D frames, for tiles)."""

    estimator: Callable[[Problem, Sequence[int], Prior], Estimator]
    split: Callable[[Wish], tuple[int, int]]  # to q and T
    decodes: tuple[str, ...] | None  # the methods whose logs it can read; None for all
    frame: tuple[int, int] = (64, 8)
    dictionary: tuple[str, str] = ("dct", "redundant-haar")
    batch: tuple[int, int] = (64, 64)
    frame_bytes: Callable[[int], int] = lambda size: 64 * size  # of the estimator's state
    parameters: Callable[[int, int], Mapping[str, float]] = lambda size, block_size: {}
    shares_budget: bool = False  # its predicted error is good enough to move decisions by
    options: tuple[str, ...] = ("dictionary", "solver")  # those that not every method takes


_HALVINGS = round(-log2(PRECISION)) + 1
_DEFAULT_STAGES = 14


def _halving_block(size: int) -> int:
    """A q at which a stage halves even a dense frame's error, with room to spare."""
    return max(10 * size, 8 * size + 40)


def _split_halving(wish: Wish) -> tuple[int, int]:
    if wish.measurements is None:
        default = _HALVINGS if wish.has_target else _DEFAULT_STAGES
        return _halving_block(wish.size), wish.stages or default
    # Below about 7n a stage falls short of halving; above, more stages beat larger ones.
    stages = wish.stages or max(1, min(_HALVINGS, wish.measurements // (7 * wish.size + 30)))
    return wish.measurements // stages, stages


def _split_single(wish: Wish) -> tuple[int, int]:
    if wish.stages not in (None, 1):
        raise OnebitError(f"lp and cp take one block, not {wish.stages} stages: use method ssr")
    return wish.measurements or _DEFAULT_STAGES * _halving_block(wish.size), 1


METHODS: dict[str, Method] = {
    "ssr": Method(
        estimator=AdaptiveEstimator,
        split=_split_halving,
        decodes=("ssr", "cp", "lp"),
        options=("dictionary", "solver", "sparsity"),
    ),
    "lp": Method(estimator=LpEstimator, split=_split_single, decodes=("lp", "cp")),
    "cp": Method(
        estimator=AdaptiveEstimator,
        split=_split_single,
        decodes=("cp", "lp"),
        options=("dictionary", "solver", "sparsity"),
    ),
}


def find(name: object) -> Method:
    """The method of this name."""
    if not isinstance(name, str) or name not in METHODS:
        raise OnebitError(f"unknown method {name!r}. Known: {', '.join(METHODS)}")
    return METHODS[name]


def able_to_decode(logged: str) -> str:
    """The names of the methods that can read a log of this one."""
    able = (
        n for n, method in METHODS.items() if method.decodes is None or logged in method.decodes
    )
    return " or ".join(able) or "a later version of onebit"


def check_solver(name: object) -> None:
    """Refuse an unknown solver."""
    if not isinstance(name, str) or name not in SOLVERS:
        raise OnebitError(f"unknown solver {name!r}. Known: {', '.join(SOLVERS)}")
