"""Jobs whose arithmetic a program does. When it may work, and where its results go, is still the table's say.

docs/protocol.md has the requests and the answers.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Floats, Indices
from streamrx.stages.demappers.base import Demapper, compiled_demapper
from streamrx.stages.estimators.base import Estimate
from streamrx.stages.estimators.compiled import CompiledEstimator, Rows
from streamrx.stages.llr import LLR_LIMIT
from streamrx.stages.numbering import ESTIMATOR, SINK, decoders
from streamrx.stages.outside.plain import PROBLEMS, facts_of, from_words, plain_of, signs_of, words_of
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.turbo.chain import setting_for
from streamrx.stages.turbo.estimator_job import EstimatorJob
from streamrx.stages.turbo.job import CompiledJob, Outbox
from streamrx.stages.turbo.links import (
    CYCLES,
    EDGES,
    ESTIMATES,
    INTERVAL_CYCLES,
    LLRS,
    REPORTS,
    STREAMS,
    Array,
    MessageError,
    no_efforts,
)
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.stage import Site, Stage
from streamrx.stages.turbo.stage_jobs import DecoderJob, DemapperJob
from streamrx.stages.turbo.table import ACTOR, LINK, NONE, SYMBOL, TICK

ANSWERS = {
    "Llrs": (LLRS, ("llr",), ("common",)),
    "Edge": (EDGES, ("metrics",), ()),
    "SoftSymbols": (REPORTS, (), ("mean", "variance")),
    "ChannelState": (ESTIMATES, ("channel", "variance", "noise"), ()),
}
"""For each message that is due: its link, the arrays that a program must give, and those that it may."""
_DECIDED, _COUNTS = "Decided", ("cycles", "interval")
_MOST_CYCLES = (1 << 31) - 1


class Program(Protocol):
    def ask(self, request: dict[str, Any]) -> dict[str, Any]: ...

    def fault(self, what: str) -> Exception:
        """Its error, given what it did."""


class _Talk:
    """A job's side of it."""

    def __init__(self, job: CompiledJob, program: Program) -> None:
        if job.plan.whole.lanes > 1:
            raise MessageError("a program takes one frame at a time")
        self._job, self._program, job.is_watched = job, program, True
        self.efforts = no_efforts((len(job.table.works), 1))
        self.answers: dict[str, dict[int, dict[str, Array]]] = {}
        """The latest work's arrays, by message and symbol."""
        self.psdu = b""

    def work(self, **inner: dict[str, Array]) -> None:
        """Have it do the job's next piece. `inner` are further messages, in words."""
        job, plan, symbol = self._job, self._job.plan, int(self._job.table.works[self._job.work, SYMBOL])
        if not job.work:
            self._program.ask({"type": "frame", "frame": plan.opening.frames[0], **_packed(facts_of(plan))})
        inputs = {
            name: [{"from": job.actor, "symbol": symbol, **_packed(words)}] for name, words in inner.items()
        }
        for sender, data in job.inputs:
            name, about, words = plain_of(plan, data)
            message = {"from": plan.schedule.actors[sender], "symbol": about, **_packed(words)}
            inputs.setdefault(name, []).append(message)
        due, tick = self._due(symbol), int(job.table.works[job.work, TICK])
        answer = self._program.ask(
            {"type": "work", "tick": tick, "symbol": symbol, "inputs": inputs, "due": due}
        )
        try:
            self._take(answer, due)
        except ValueError as error:
            raise self._program.fault(f"answered nonsense for symbol {symbol}: {error}") from None

    def only(self, name: str) -> dict[str, Array]:
        """A stage sends each kind of message once at most."""
        return next(iter(self.answers.get(name, {}).values()), {})

    def amend(self, message: Array) -> None:
        """Put in what the program gave of the arrays that it may leave to us."""
        _, arrays = self._job.plan.read(message.data)
        for name, given in self.only(type(arrays).__name__).items():
            if name not in ANSWERS[type(arrays).__name__][1] and (ours := getattr(arrays, name)) is not None:
                ours[...] = given

    def _due(self, symbol: int) -> dict[str, list[int]]:
        job, table = self._job, self._job.table
        due: dict[str, set[int]] = {} if job.actor == ESTIMATOR else {"Llrs": {symbol}}
        for output, about in zip(table.outputs, table.sent[job.work].tolist(), strict=True):
            if about != NONE and job.plan.schedule.actors[output[ACTOR]] != SINK:
                due.setdefault(STREAMS[output[LINK]].message.__name__, set()).add(about)
        if job.actor == job.plan.schedule.names[-1] and job.work == len(table.works) - 1:
            due[_DECIDED] = {symbol}
        return {name: sorted(symbols) for name, symbols in due.items()}

    def _take(self, answer: dict[str, Any], due: dict[str, list[int]]) -> None:
        if strays := answer.keys() - {*ANSWERS, _DECIDED, *_COUNTS}:
            raise ValueError(f"an answer has no key {min(map(repr, strays)):.40}")
        self.answers = {}
        for name, symbols in due.items():
            messages = answer.get(name, [{}])
            if not isinstance(messages, list) or not all(isinstance(each, dict) for each in messages):
                raise ValueError(f"{name} is {messages!r:.40}, where an array of maps is due")
            if len(messages) not in (1, len(symbols)):
                raise ValueError(f"it has {len(messages)} of {name}, where {len(symbols)} are due")
            read = [self._read(name, each) for each in messages]
            self.answers[name] = dict(zip(symbols, read * (len(symbols) // len(read)), strict=True))
        for column, key in zip((CYCLES, INTERVAL_CYCLES), _COUNTS, strict=True):
            if (count := answer.get(key, answer.get("cycles"))) is not None:
                if type(count) is not int or not 0 <= count <= _MOST_CYCLES:
                    raise ValueError(f"{key} is {count!r:.40}, where a whole number below 2^31 is due")
                self.efforts[self._job.work, 0, column] = count

    def _read(self, name: str, message: dict[str, Any]) -> dict[str, Array]:
        plan, arrays = self._job.plan, {}
        if name == _DECIDED:
            psdu, length = message.get("psdu"), plan.opening.lengths[0]
            if not isinstance(psdu, bytes) or len(psdu) != length:
                raise ValueError(f"the last decoder's last answer needs {name} with a psdu of {length} bytes")
            self.psdu = psdu
            return {}
        link, needed, optional = ANSWERS[name]
        if missing := [key for key in needed if key not in message]:
            raise ValueError(f"it lacks {missing[0]} of {name}")
        for key in (*needed, *(each for each in optional if each in message)):
            try:
                arrays[key] = from_words(plan, link.ports[key], message[key])
            except ValueError as error:
                raise ValueError(f"{key} of {name} {error}") from None
        if np.min(arrays.get("noise", 1)) <= 0 or np.min(arrays.get("variance", 0)) < 0:
            raise ValueError(f"in {name}, the noise must be positive, and no variance negative")
        return arrays | ({"llr": arrays["llr"].clip(-LLR_LIMIT, LLR_LIMIT)} if "llr" in arrays else {})


def _packed(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: each.tobytes() if isinstance(each, np.ndarray) else each for name, each in fields.items()}


class _AskedDemapper(Demapper):
    def __init__(self, mode: FrameFormat, plan: Plan, talk: _Talk) -> None:
        super().__init__(mode)
        self._plan, self._talk, self._signs = plan, talk, signs_of(plan)

    def demap(self, received: Complexes, channel: Complexes, noise: Floats, prior: Floats) -> Floats:
        problem = {"received": received, "channel": channel, "noise": noise}
        self._talk.work(Problem=words_of(self._plan, PROBLEMS, problem))
        return self._talk.only("Llrs")["llr"] * self._signs


class _DemapperJob(DemapperJob):
    def __init__(self, actor: str, plan: Plan, outbox: Outbox, numbers: Counts, program: Program) -> None:
        super().__init__(actor, plan, outbox, numbers)
        self._talk, mode = _Talk(self, program), plan.format.for_demappers
        self.demapper = compiled_demapper(_AskedDemapper(mode, plan, self._talk), mode)

    def amend(self, message: Array) -> None:
        self._talk.amend(message)

    def efforts(self) -> Indices:
        return self._talk.efforts


class _DecoderJob(DecoderJob):
    def __init__(self, actor: str, plan: Plan, outbox: Outbox, numbers: Counts, program: Program) -> None:
        super().__init__(actor, plan, outbox, numbers)
        self._talk = _Talk(self, program)

    @simd.method
    def decode(self, prior: simd.Floats3, extrinsic: simd.OutFloats3, new_edge: simd.OutFloats2) -> None:
        self.ask_program(extrinsic, new_edge)

    @simd.callback
    def ask_program(self, extrinsic: simd.OutFloats3, new_edge: simd.OutFloats2) -> None:
        self._talk.work()
        extrinsic[:], new_edge[:] = self._talk.only("Llrs")["llr"], self._talk.only("Edge").get("metrics", 0)

    def decide(self) -> tuple[bytes, ...]:
        return (self._talk.psdu,)

    def amend(self, message: Array) -> None:
        self._talk.amend(message)

    def efforts(self) -> Indices:
        return self._talk.efforts


class _AskedEstimator(CompiledEstimator):
    """It has what the program last gave. Its symbols are single ones, also under STBC."""

    talk: _Talk

    @simd.method
    def edition(self, symbol: int) -> int:
        return symbol

    @simd.method
    def write(
        self, symbol: int, channel: simd.OutComplexes3, variance: simd.OutFloats3, noise: simd.OutFloats2
    ) -> None:
        self.copy_answer(symbol, channel, variance, noise)

    @simd.callback
    def copy_answer(
        self, symbol: int, channel: simd.OutComplexes3, variance: simd.OutFloats3, noise: simd.OutFloats2
    ) -> None:
        """CSI asks for a symbol that no demapper does, and gets the latest."""
        pair, half = divmod(symbol, self.setting.mode.symbols_at_once)
        own = slice(half * len(noise), (half + 1) * len(noise))
        with suppress(KeyError):
            self._answer = self.talk.answers["ChannelState"][pair]
        channel[:], variance[:], noise[:] = (self._answer[name][own] for name in Estimate._fields)


class _EstimatorJob(EstimatorJob):
    def __init__(self, actor: str, plan: Plan, outbox: Outbox, numbers: Counts, program: Program) -> None:
        super().__init__(actor, plan, outbox, numbers)
        self._talk = _Talk(self, program)

    @simd.callback
    def begin(self, channel: simd.Complexes3, variance: simd.Floats3, noise: simd.Floats2) -> None:
        plan, preamble = self.plan, Estimate(channel.copy(), variance.copy(), noise.copy())
        setting = setting_for(plan.design, plan.format, plan.opening.symbol_counts, plan.opening.smoothing)
        self.estimator = estimator = _AskedEstimator(preamble, setting)
        estimator.talk, self.rows = self._talk, Rows(len(plan.schedule.feeding), preamble, plan.tones)

    @simd.callback
    def before_work(self) -> None:
        self._talk.work()

    def efforts(self) -> Indices:
        return self._talk.efforts


def stage_of(program: Program, actor: str, site: Site, numbers: Sequence[int] | None) -> Stage:
    """As `make_stage`. It works on one frame after another."""
    is_decoder = actor in decoders(site.design.iterations)
    job = _EstimatorJob if actor == ESTIMATOR else _DecoderJob if is_decoder else _DemapperJob
    start_job = partial(job, actor, outbox=site.outbox, numbers=site.on_the_wire(numbers), program=program)
    return Stage(site, start_job, most_at_once=1)
