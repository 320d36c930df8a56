"""The register of methods: each one's estimator, its defaults, and how it spends a budget."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from math import log2
from typing import NamedTuple

from protocol.errors import OnebitError
from reconstruction.estimator import PRECISION, Estimator, Prior, Problem
from reconstruction.linear.estimator import LinearEstimator, choose_trust
from reconstruction.linear.integer import IntegerLinearEstimator, fraction_bits
from reconstruction.own_method import OwnEstimator

SOLVERS = ("fast", "cvxpy")


@dataclass(frozen=True)
class BudgetRequest:
    """What the user fixed of a frame's budget. None leaves it to the method."""

    size: int  # n
    measurements: int | None  # m
    stages: int | None  # T
    has_target: bool  # frames stop by themselves, so T is only a cap
    is_tile: bool = False


class BlockPlan(NamedTuple):
    """How a frame's budget is spent."""

    block_size: int  # q
    stages: int  # T
    relaxation: float | None = None


@dataclass(frozen=True, kw_only=True)
class Method:
    """One way to choose thresholds and estimate frames. Pairs are (for 1-D frames, for tiles)."""

    estimator: Callable[[Problem, Sequence[int], Prior], Estimator]
    split: Callable[[BudgetRequest], BlockPlan]
    decodes: tuple[str, ...] | None  # the methods whose logs it can read; None for all
    frame: tuple[int, int] = (64, 8)
    dictionary: tuple[str, str] = ("dct", "redundant-haar")
    batch: tuple[int, int] = (64, 64)
    frame_bytes: Callable[[int], int] = lambda size: 64 * size  # of the estimator's state
    shared_bytes: Callable[[int, int, int], int] = lambda size, block_size, stages: 0
    parameters: Callable[[int, int], Mapping[str, float]] = lambda size, block_size: {}
    check: Callable[[int, str, int | None], None] = lambda size, matrix, dac_bits: None
    shares_budget: bool = False  # its predicted error is good enough to move decisions by
    options: tuple[str, ...] = ("dictionary", "solver")  # those that not every method takes


def _when_needed(module: str, name: str) -> Callable[[Problem, Sequence[int], Prior], Estimator]:
    """An estimator of this package, imported on first use: Numba alone takes half a second."""

    def start(problem: Problem, frames: Sequence[int], prior: Prior) -> Estimator:
        estimator: Estimator = getattr(import_module(f"reconstruction.{module}"), name)(
            problem, frames, prior
        )
        return estimator

    return start


_HALVINGS = round(-log2(PRECISION)) + 1
_DEFAULT_STAGES = 14
# From this n on, SSR's step falls short by a steady share. Lengthened by this c, it halves even a
# dense frame's error with this q/n. docs/methods.md has the reasons.
_LARGE_TILE, _RELAXATION, _RELAXED_BLOCK = 256, 2.4, 4.85


def _halving_block(size: int) -> int:
    """A q at which a stage halves even a dense frame's error, with room to spare."""
    return max(10 * size, 8 * size + 40)


def _split_halving(budget: BudgetRequest) -> BlockPlan:
    if budget.measurements is None:
        default = _HALVINGS if budget.has_target else _DEFAULT_STAGES
        return BlockPlan(_halving_block(budget.size), budget.stages or default)
    if budget.stages is None and budget.is_tile and budget.size >= _LARGE_TILE:
        stages = min(_HALVINGS, int(budget.measurements / (_RELAXED_BLOCK * budget.size)))
        if stages > 1:
            return BlockPlan(budget.measurements // stages, stages, _RELAXATION)
    # Below about 7n a stage falls short of halving; above, more stages beat larger ones.
    stages = budget.stages or max(1, min(_HALVINGS, budget.measurements // (7 * budget.size + 30)))
    return BlockPlan(budget.measurements // stages, stages)


def _split_single(budget: BudgetRequest) -> BlockPlan:
    if budget.stages not in (None, 1):
        raise OnebitError(f"lp and cp take one block, not {budget.stages} stages: use method ssr")
    return BlockPlan(budget.measurements or _DEFAULT_STAGES * _halving_block(budget.size), 1)


def _split_small(
    budget: BudgetRequest, block_size: int, default: int, with_target: int
) -> BlockPlan:
    """Many short blocks. The last two arguments are decisions per sample, if no budget is given."""
    per_sample = with_target if budget.has_target else default
    measurements = budget.measurements or max(per_sample * budget.size, budget.stages or 1)
    if budget.stages is not None:
        return BlockPlan(measurements // budget.stages, budget.stages)
    while block_size > 1 and (
        measurements % block_size > measurements / 50 or measurements < 8 * block_size
    ):
        block_size -= 1
    return BlockPlan(block_size, measurements // block_size)


def _check_integer(size: int, matrix: str, dac_bits: int | None) -> None:
    if matrix != "rademacher" or dac_bits is None:
        raise OnebitError("linear-int needs the rademacher matrix, and a front end with a DAC")
    fraction_bits(dac_bits, size)


METHODS: dict[str, Method] = {
    "ssr": Method(
        estimator=_when_needed("paper.adaptive", "AdaptiveEstimator"),
        split=_split_halving,
        decodes=("ssr", "cp", "lp"),
        options=("dictionary", "solver", "sparsity"),
    ),
    "lp": Method(
        estimator=_when_needed("paper.lp", "LpEstimator"), split=_split_single, decodes=("lp", "cp")
    ),
    "cp": Method(
        estimator=_when_needed("paper.adaptive", "AdaptiveEstimator"),
        split=_split_single,
        decodes=("cp", "lp"),
        options=("dictionary", "solver", "sparsity"),
    ),
    "bayes": Method(
        estimator=_when_needed("bayes.estimator", "BayesEstimator"),
        split=lambda budget: _split_small(budget, max(1, budget.size // 16), 12, 64),
        decodes=None,
        frame=(128, 8),
        dictionary=("dct", "gradient"),
        batch=(64, 1024),
        frame_bytes=lambda size: size * (36 * size + 1536),
        parameters=lambda size, block_size: {"overshoot": 10.0, "return_odds": 6.0},
        shares_budget=True,
        options=("dictionary",),
    ),
    "linear": Method(
        estimator=LinearEstimator,
        split=lambda budget: _split_small(budget, max(1, budget.size // 4), 24, 96),
        decodes=("linear",),
        dictionary=("identity", "identity"),
        batch=(2048, 2048),
        shared_bytes=lambda size, block_size, stages: (
            8 * block_size * (size * stages + 6 * block_size)
        ),
        parameters=lambda size, block_size: {"trust": choose_trust(size, block_size)},
        options=(),
    ),
}
METHODS["linear-int"] = replace(
    METHODS["linear"],
    estimator=IntegerLinearEstimator,
    decodes=("linear-int",),
    parameters=lambda size, block_size: {"trust": choose_trust(size, block_size), "frame": size},
    check=_check_integer,
)
OWN = "own"  # what a log calls a user's method


def find(name: object) -> Method:
    """The method of this name, or one made from a user's class."""
    if callable(name):
        return replace(
            METHODS["linear"],
            estimator=partial(OwnEstimator, name),
            decodes=None,
            batch=(64, 64),
            parameters=lambda size, block_size: {},
        )
    if isinstance(name, str) and name == OWN:
        raise OnebitError("this log is of a user's own method: give it as the method, or use bayes")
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
