"""Traces as Chrome trace JSON, which Perfetto opens. `replay.py` reads them back."""

import dataclasses
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from streamrx.config.receiver import Receiver
from streamrx.files.writing import drafting
from streamrx.stages.turbo.links import Array, Opening
from streamrx.timing.recorder import ABSENT
from streamrx.timing.traces import WALL, Rows, Trace, find
from streamrx.wiring.placement import role_of
from streamrx.wiring.protocol import DATA_KINDS

FORMAT, VERSION = "streamrx-trace", 1
FRONT_END_REVISION = 2
"""Raise this when the front end's SNR figures change, or it finds more frames. A replay allows for it."""


@contextmanager
def trace_written_at_exit(
    path: Path, get_writer: Callable[[], Callable[[TextIO], None] | None]
) -> Iterator[None]:
    """Also after a failure or Ctrl-C, when a trace is most wanted. With none, the file stays as it was."""
    try:
        yield
    finally:
        if write := get_writer():
            with drafting(path) as draft, draft.open("w", encoding="ascii") as file:
                write(file)


def about_run(
    receiver: Receiver, frames: Sequence[tuple[int, int, float]], is_complete: bool, warm_up: bool
) -> dict[str, Any]:
    """A trace's `otherData`, as far as a replay needs it. `frames` has each one's index, start and SNR."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "complete": is_complete,
        "warm_up": warm_up,
        "front_end": FRONT_END_REVISION,
        "frames": frames,
        "receiver": described(receiver),
    }


def described(receiver: Receiver) -> dict[str, str]:
    motion = {"doppler_hz": receiver.doppler_hz or 0.0, "notices_motion": receiver.doppler_hz is None}
    return {name: str(value) for name, value in (dataclasses.asdict(receiver) | motion).items()}


def write_trace(
    trace: Trace, about: dict[str, Any], file: TextIO, latencies_us: Mapping[int, float] | None = None
) -> None:
    """One `X` event for each piece of work, and a flow arrow for each message.

    A track is named for its actor, and an event for the actor's role. `latencies_us` are further labels, by
    position in the trace's works.
    """
    file.write('{"traceEvents":[\n' + ",\n".join(map(json.dumps, _names(trace))))
    if len(trace.works):
        # The wall's clock has no zero of its own.
        origin = int(trace.works["start"][0]) if trace.clock is WALL else 0
        tracks = [f'"pid":{track.pid},"tid":{track.tid}' for track in trace.tracks]
        file.writelines(_slices(trace, tracks, origin, latencies_us or {}))
        file.writelines(_flows(trace, tracks, origin))
    file.write(f'\n],\n"displayTimeUnit":"{trace.clock.display_unit}",\n"otherData":{json.dumps(about)}}}\n')


def _names(trace: Trace) -> Iterator[dict[str, Any]]:
    for pid, process in {track.pid: track.process for track in trace.tracks}.items():
        yield {"ph": "M", "name": "process_name", "pid": pid, "tid": 0, "args": {"name": process}}
    for actor, _, pid, tid in trace.tracks:
        yield {"ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": {"name": actor}}


def _slices(trace: Trace, tracks: list[str], origin: int, latencies_us: Mapping[int, float]) -> Iterator[str]:
    # A trace has millions of numbers, and formatting them directly is several times quicker than `json`.
    per_us, places = trace.clock.per_us, f".{trace.clock.digits}f"
    heads = [
        f',\n{{"ph":"X","name":"{name}",{track},"ts":'
        for name, track in zip(map(role_of, trace.actors), tracks, strict=True)
    ]

    @cache
    def about(batch: int, lanes: int) -> str:
        if batch not in trace.batches:
            return '"frames":[]'
        return f'"frames":{json.dumps(trace.batches[batch][:lanes], separators=(",", ":"))},"batch":{batch}'

    for position, work in enumerate(trace.works.tolist()):
        actor, batch, tick, lanes, symbol, estimate, feedback, start, _, end = work
        labels = f'{about(batch, lanes)},"tick":{max(tick, -1)}'
        if symbol != ABSENT:
            labels += f',"symbol":{symbol}'
        if estimate != ABSENT:
            labels += f',"estimate":{estimate}'
        if feedback != ABSENT:
            labels += f',"feedback":{feedback}'
        if position in latencies_us:
            labels += f',"latency_us":{latencies_us[position]}'
        times = f'{(start - origin) / per_us:{places}},"dur":{(end - start) / per_us:{places}}'
        yield f'{heads[actor]}{times},"args":{{{labels}}}}}'


class _Arrows(NamedTuple):
    messages: Rows
    labels: Iterator[str]
    """For each of those messages, its arrow's name and id, as members of a JSON object."""
    leaves: Array
    arrives: Array
    """For each work, when arrows leave it and reach it. A viewer binds them to the slice at that time."""


def _flows(trace: Trace, tracks: list[str], origin: int) -> Iterator[str]:
    messages, labels, leaves, arrives = (_wall_arrows if trace.clock is WALL else _modelled_arrows)(trace)
    actors, places = trace.works["actor"].tolist(), f".{trace.clock.digits}f"

    def ends(phase: str, times: Array) -> list[str]:
        stamps = ((times - origin) / trace.clock.per_us).tolist()
        return [f'{phase},{tracks[a]},"ts":{t:{places}}}}' for a, t in zip(actors, stamps, strict=True)]

    tails, tips = ends('"ph":"s"', leaves), ends('"ph":"f","bp":"e"', arrives)
    for label, (cause, consumer) in zip(labels, messages[["cause", "consumer"]].tolist(), strict=True):
        head = f',\n{{"cat":"link",{label},'
        yield f"{head}{tails[cause]}{head}{tips[consumer]}"


def _wall_arrows(trace: Trace) -> _Arrows:
    """Named for their kind of message. What is left of a clock error must not turn one backwards."""
    works, messages = trace.works, trace.messages
    leaves, arrives = (works["start"] + works["computed"]) // 2, works["start"] + 1
    is_forward = leaves[messages["cause"]] < arrives[messages["consumer"]]
    messages = messages[is_forward & (messages["kind"] != DATA_KINDS.index(Opening))]
    names = {code: kind.__name__ for code, kind in enumerate(DATA_KINDS)}
    kinds = enumerate(messages["kind"].tolist(), 1)
    labels = (f'"name":"{names.get(kind, names[0])}","id":{number}' for number, kind in kinds)
    return _Arrows(messages, labels, leaves, arrives)


def _modelled_arrows(trace: Trace) -> _Arrows:
    """From middle to middle, since work may take no time. An id is a frame, an actor, and its nth work."""
    works, consumers = trace.works, trace.messages["consumer"]
    middles = (works["start"] + works["end"]) / 2
    actors, frames = works["actor"][consumers], works["batch"][consumers]
    counts = consumers - find((works["actor"], works["batch"]), (actors, frames))
    numbers = [track.tid - 2 for track in trace.tracks]  # The air has the first track, and no number.
    labels = (
        f'"name":"waited for","id":"{frame}.{numbers[actor]}.{count}"'
        for frame, actor, count in zip(frames.tolist(), actors.tolist(), counts.tolist(), strict=True)
    )
    return _Arrows(trace.messages, labels, middles, middles)
