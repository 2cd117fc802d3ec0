"""Traces as Chrome trace JSON, which Perfetto opens."""

import dataclasses
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TextIO

from streamrx.config.receiver import Receiver
from streamrx.files.writing import drafting
from streamrx.stages.turbo.messages import Opening
from streamrx.timing.recorder import ABSENT
from streamrx.timing.trace import Trace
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


def write_trace(trace: Trace, file: TextIO) -> None:
    """One `X` event for each piece of work, and a flow arrow for each message that one consumed.

    A track is named for its actor, and an event for the actor's role.
    """
    clocks = {node: {"offset": o, "uncertainty": u} for node, (o, u) in trace.clocks.items()}
    about = about_run(trace.receiver, trace.frames, trace.complete, trace.warm_up) | {"clocks_ns": clocks}
    pids = _process_ids(trace)
    tracks = [f'"pid":{pids[place]},"tid":{actor + 1}' for actor, place in enumerate(trace.process_of)]
    file.write('{"traceEvents":[\n' + ",\n".join(map(json.dumps, _names(trace, pids))))
    if len(trace.works):
        file.writelines(_slices(trace, tracks))
        file.writelines(_flows(trace, tracks))
    file.write(f'\n],\n"displayTimeUnit":"ms",\n"otherData":{json.dumps(about)}}}\n')


def about_run(
    receiver: Receiver, frames: Sequence[tuple[int, int, float]], is_complete: bool, warm_up: bool
) -> dict[str, Any]:
    """A trace's `otherData`, as far as a replay needs it."""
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


def _process_ids(trace: Trace) -> list[int]:
    """The system's own ids, but hosts number their processes independently, so two may clash."""
    pids: list[int] = []
    for process in trace.processes:
        pid = trace.pids.get(process.name, 1 << 23)
        pids.append(pid if pid not in pids else max(1 << 23, *pids) + 1)
    return pids


def _names(trace: Trace, pids: list[int]) -> Iterator[dict[str, Any]]:
    for pid, process in zip(pids, trace.processes, strict=True):
        yield {"ph": "M", "name": "process_name", "pid": pid, "tid": 0, "args": {"name": process.name}}
        for actor in process.actors:
            tid = trace.actors.index(actor) + 1
            yield {"ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": {"name": actor}}


def _slices(trace: Trace, tracks: list[str]) -> Iterator[str]:
    # A trace has millions of numbers, and formatting them directly is several times quicker than `json`.
    origin = int(trace.works["start"][0])
    heads = [
        f',\n{{"ph":"X","name":"{name}",{track},"ts":'
        for name, track in zip(map(role_of, trace.actors), tracks, strict=True)
    ]

    @cache
    def about(batch: int, lanes: int) -> str:
        if batch not in trace.batches:
            return '"frames":[]'
        return f'"frames":{json.dumps(trace.batches[batch][:lanes], separators=(",", ":"))},"batch":{batch}'

    for actor, batch, tick, lanes, symbol, estimate, feedback, start, _, end in trace.works.tolist():
        labels = f'{about(batch, lanes)},"tick":{max(tick, -1)}'
        if symbol != ABSENT:
            labels += f',"symbol":{symbol}'
        if estimate != ABSENT:
            labels += f',"estimate":{estimate}'
        if feedback != ABSENT:
            labels += f',"feedback":{feedback}'
        times = f'{(start - origin) / 1e3:.3f},"dur":{(end - start) / 1e3:.3f}'
        yield f'{heads[actor]}{times},"args":{{{labels}}}}}'


def _flows(trace: Trace, tracks: list[str]) -> Iterator[str]:
    works, kinds = trace.works, trace.receipts["kind"]
    # An arrow's ends lie strictly inside their slices, and what is left of a clock error must not turn it.
    origin = int(works["start"][0])
    leaves, arrives = (works["start"] + works["computed"]) // 2 - origin, works["start"] + 1 - origin
    drawn = (trace.causes >= 0) & (trace.consumers >= 0) & (kinds != DATA_KINDS.index(Opening))
    drawn &= leaves[trace.causes] < arrives[trace.consumers]
    actors = works["actor"].tolist()
    tails = [
        f'"ph":"s",{tracks[a]},"ts":{t / 1e3:.3f}}}' for a, t in zip(actors, leaves.tolist(), strict=True)
    ]
    tips = [
        f'"ph":"f","bp":"e",{tracks[a]},"ts":{t / 1e3:.3f}}}'
        for a, t in zip(actors, arrives.tolist(), strict=True)
    ]
    heads = {
        code: f',\n{{"cat":"link","name":"{kind.__name__}","id":' for code, kind in enumerate(DATA_KINDS)
    }
    arrows = zip(
        kinds[drawn].tolist(), trace.causes[drawn].tolist(), trace.consumers[drawn].tolist(), strict=True
    )
    for number, (kind, cause, consumer) in enumerate(arrows, 1):
        head = f"{heads.get(kind, heads[0])}{number},"
        yield f"{head}{tails[cause]}{head}{tips[consumer]}"
