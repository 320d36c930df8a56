"""From the controller's options and a sensor's declaration to the settings in a log's header."""

import hashlib
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import floor
from typing import Any

import numpy as np

from acquisition.fingerprint import code_digest
from acquisition.geometry import frame_count
from acquisition.options import ControllerOptions, check_budget
from protocol import limits
from protocol.declaration import Declaration
from protocol.errors import LaterVersionError, OnebitError
from protocol.records import OWN_DICTIONARY, DictionaryChunk, Header, Record, Settings
from reconstruction import dictionaries, methods
from reconstruction.arrays import Matrix
from reconstruction.dictionaries import Dictionary
from reconstruction.method import BudgetRequest, Method, Setup

REQUEST_OVERHEAD = 160  # bytes of a Compare besides its arrays
BATCH_BYTES = 512 * 2**20  # the most that one batch takes unless the user sets its size
_LARGEST_BATCH_BYTES = 16 * 2**30
_CHUNK_ENTRIES = 2**20
_KEPT_ON_RESUME = ("batch", "short_batches", "parameters", "required")
_CENTRED = (
    "subtracting the centre of the range hides any sparsity in this dictionary: "
    "give a range that is symmetric about 0, or norm_bound"
)


@dataclass(frozen=True)
class Plan:
    """A header, with the method and the user's own dictionary that go with it."""

    header: Header
    method: Method
    own: Dictionary | None = None
    memo: dict[str, Any] = field(default_factory=dict)  # the method's, for its full frames
    notes: tuple[str, ...] = ()  # warnings about the whole acquisition
    reinterprets: bool = False  # a log that was made with another method or dictionary

    def __post_init__(self) -> None:
        settings = self.header.settings
        methods.check_solver(settings.solver)
        if unknown := settings.constants.keys() - set(self.method.known_constants):
            raise LaterVersionError(
                f"the log gives {self.method.name} the parameter {min(unknown)!r:.60}, "
                "which needs a later version of onebit"
            )
        if self.own is None:
            dictionaries.check_name(settings.dictionary)
        limits.check(
            "the memory that a batch needs, in bytes,", self.batch_bytes, 0, _LARGEST_BATCH_BYTES
        )

    @property
    def batch_bytes(self) -> int:
        """About how much memory the controller needs for this acquisition."""
        n, settings = self.header.sensor.size, self.header.settings
        shared = 8 * n * (settings.block_size + 16 * n) + 16 * 2**20
        shared += self.method.shared_bytes(n, settings.block_size, settings.stages)
        return shared + self.frames_at_once * _frame_bytes(self.method, n, settings.block_size)

    @property
    def frames_at_once(self) -> int:
        """A whole batch; or for another method's log, no more than this method would hold."""
        sensor, settings = self.header.sensor, self.header.settings
        if not self.reinterprets:
            return settings.batch
        affordable = BATCH_BYTES // _frame_bytes(self.method, sensor.size, settings.block_size)
        return max(1, min(settings.batch, self.method.batch[len(sensor.frame) - 1], affordable))

    @property
    def shares_budget(self) -> bool:
        """Whether hard frames may get what easy ones save."""
        return self.method.shares_budget and self.header.settings.bits_per_sample is not None

    def opening(self) -> Iterator[Record]:
        """The records with which the log begins."""
        yield self.header
        if self.own is not None:
            values = _entries(self.own).reshape(-1)
            for start in range(0, len(values), _CHUNK_ENTRIES):
                yield DictionaryChunk(values=values[start : start + _CHUNK_ENTRIES])

    def continuing(self, header: Header, finished: bool = False) -> "Plan | None":
        """This plan under an existing log's header, if that is of the same source and settings.

        A log of version 0.2 does not identify own code. It is resumed, but once it is `finished`
        nothing shows that it is of this code.
        """
        logged, mine, sensor = header.settings, self.header.settings, self.header.sensor
        if not finished:
            mine = mine if logged.method_digest else replace(mine, method_digest=None)
        if not (finished and sensor.front_end_digest):
            sensor = sensor.as_logged(header.sensor)
        kept = {key: getattr(logged, key) for key in _KEPT_ON_RESUME}
        if header.sensor != sensor or replace(mine, **kept) != logged:
            return None
        return replace(self, header=header)

    def dictionary(self, extent: tuple[int, ...]) -> Dictionary:
        """The user's own dictionary, or the named one for frames of this shape."""
        return self.own or dictionaries.from_name(self.header.settings.dictionary, extent)

    def with_constants(self, more: Mapping[str, float]) -> "Plan":
        """The plan with the constants that its method chooses for it, and `more`."""
        sensor, settings, method = self.header.sensor, self.header.settings, self.method
        low, high = sensor.input_range or (0, 0)
        hidden = (  # by centring: the signal's sparsity
            sensor.centre != 0
            and "dictionary" in method.options
            and (self.own.is_basis if self.own else settings.dictionary.endswith("identity"))
            and self.dictionary(sensor.frame).spreads_a_constant
        )
        about = -sensor.centre if hidden and low <= 0 <= high else None
        setup = Setup(sensor.size, settings.block_size, sensor.datasheet.dac is not None, about)
        settings = settings.with_constants({**method.constants(setup), **more})
        notes = (_CENTRED,) if hidden and not (about and method.allows_for_centre) else ()
        return replace(self, header=replace(self.header, settings=settings), notes=notes)


def digest_of(dictionary: Dictionary) -> bytes:
    """The SHA-256 of a dictionary's entries, as the log holds them."""
    return hashlib.sha256(_entries(dictionary).data).digest()


def _entries(dictionary: Dictionary) -> Matrix:
    return np.ascontiguousarray(dictionary.atoms.toarray().T, "<f8")


def _frame_bytes(method: Method, size: int, block_size: int) -> int:
    return method.frame_bytes(size) + 40 * block_size  # thresholds, in their several forms


class Planner:
    """Checks the controller's options once, then plans for each sensor that comes."""

    def __init__(self, options: ControllerOptions) -> None:
        self._options = options
        self.method = methods.find(options.method)
        methods.check_solver(options.solver)
        given = {
            "dictionary": options.dictionary is not None,
            "sparsity": options.sparsity is not None,
            "solver": options.solver != "fast",
        }
        for name in given.keys() - self.method.options:
            if given[name]:
                raise OnebitError(f"method {self.method.name} has no use for {name}: leave it out")
        self.method.plan_blocks(
            BudgetRequest(1, options.measurements, options.stages, has_target=False)
        )
        self._digest = code_digest(options.method) if callable(options.method) else None
        self.own: Dictionary | None = None
        if isinstance(options.dictionary, str):
            dictionaries.check_name(options.dictionary)
        elif options.dictionary is not None:
            self.own = dictionaries.from_matrix(options.dictionary)

    def plan(self, sensor: Declaration, start_time: float | None = None) -> Plan:
        """Resolve every default for this sensor."""
        options, n, kind = self._options, sensor.size, len(sensor.frame) - 1
        if self.own is not None:
            self.own.check_size(n)
        dac = sensor.datasheet.dac
        self.method.check(n, sensor.matrix, dac.bits if dac else None)
        measurements = options.measurements
        if options.bits_per_sample is not None:
            measurements = allowance(options.bits_per_sample, n)
            limits.check(
                "the number of decisions per frame", measurements, 0, limits.FRAME_DECISIONS
            )
            check_budget(measurements, options.stages)
        budget = BudgetRequest(
            n, measurements, options.stages, options.target_error is not None, kind > 0
        )
        blocks = self.method.plan_blocks(budget)
        batch = self._batch(sensor, blocks.block_size)
        settings = Settings(
            method=self.method.name,
            method_digest=self._digest,
            dictionary=OWN_DICTIONARY
            if self.own
            else options.dictionary or self.method.dictionary[kind],
            dictionary_atoms=self.own.atoms.shape[0] if self.own else None,
            dictionary_digest=digest_of(self.own) if self.own else None,
            block_size=blocks.block_size,
            stages=blocks.stages,
            bits_per_sample=options.bits_per_sample,
            target_error=options.target_error,
            sparsity=options.sparsity,
            solver=options.solver,
            seed=sensor.seed if options.seed is None else options.seed,
            batch=batch,
            short_batches=(sensor.shape is None and options.batch is None and batch > 1) or None,
        )
        header = Header(sensor=sensor, settings=settings, time=start_time or time.time())
        return Plan(header, self.method, self.own).with_constants(blocks.constants)

    def _batch(self, sensor: Declaration, block_size: int) -> int:
        fits = (min(sensor.max_message, limits.MESSAGE_BYTES) - REQUEST_OVERHEAD) // 16
        most = min(sensor.max_batch, fits, limits.BATCH_FRAMES)
        frames = None if sensor.shape is None else frame_count(sensor.shape, sensor.frame)
        if self._options.batch is not None:
            return min(self._options.batch, most, frames or most)
        batch = self.method.batch[len(sensor.frame) - 1]
        if frames is not None:  # equal batches, rather than a few frames left over
            batch = -(-frames // max(1, round(frames / batch)))
        affordable = BATCH_BYTES // _frame_bytes(self.method, sensor.size, block_size)
        return max(1, min(batch, most, affordable))


def allowance(bits_per_sample: float, samples: int) -> int:
    """The decisions that a budget allows for so many valid samples."""
    return floor(bits_per_sample * samples * (1 + 1e-15))
