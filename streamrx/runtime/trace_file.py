"""Traces as Chrome trace JSON, which Perfetto opens, and the replay that such a file allows."""

import dataclasses
import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from streamrx.errors import InputError
from streamrx.receiver import Receiver
from streamrx.runtime.protocol import DATA_KINDS
from streamrx.runtime.recorder import ABSENT
from streamrx.runtime.settings import FilePath
from streamrx.runtime.trace import Trace
from streamrx.stages.pipeline.graph import SINK
from streamrx.stages.pipeline.messages import Array, Opening

FORMAT, VERSION = "streamrx-trace", 1
_MAX_REPLAY_BYTES = 1 << 30


def write_trace(trace: Trace, file: TextIO) -> None:
    """One `X` event for each piece of work, and a flow arrow for each message that one consumed."""
    about = {
        "format": FORMAT,
        "version": VERSION,
        "complete": trace.complete,
        "receiver": _described(trace.receiver),
        "clocks_ns": {node: {"offset": o, "uncertainty": u} for node, (o, u) in trace.clocks.items()},
    }
    pids = _process_ids(trace)
    tracks = [f'"pid":{pids[place]},"tid":{actor + 1}' for actor, place in enumerate(trace.process_of)]
    file.write('{"traceEvents":[\n' + ",\n".join(map(json.dumps, _names(trace, pids))))
    if len(trace.works):
        file.writelines(_slices(trace, tracks))
        file.writelines(_flows(trace, tracks))
    file.write(f'\n],\n"displayTimeUnit":"ms",\n"otherData":{json.dumps(about)}}}\n')


def _described(receiver: Receiver) -> dict[str, str]:
    return {name: str(value) for name, value in dataclasses.asdict(receiver).items()}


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
        for name, track in zip(trace.actors, tracks, strict=True)
    ]
    about = {
        n: f'"frames":{json.dumps(frames, separators=(",", ":"))},"batch":{n}'
        for n, frames in trace.batches.items()
    }
    for actor, batch, tick, symbol, estimate, feedback, start, _, end in trace.works.tolist():
        labels = about.get(batch, '"frames":[]') + f',"tick":{max(tick, -1)}'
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


def read_choices(path: FilePath, receiver: Receiver) -> dict[int, Array]:
    """By frame, the tick of the estimate (iterations, symbols) that each demapper used in a traced run."""
    try:
        if Path(path).stat().st_size > _MAX_REPLAY_BYTES:
            raise InputError(f"{path} is over 1 GiB, which no trace of ours is")
        document = json.loads(Path(path).read_bytes())
        about = document["otherData"]
        if about["format"] != FORMAT or about["version"] > VERSION:
            raise InputError(
                f"{path} is not a trace that this release can read (version {VERSION} or earlier)"
            )
        for name, ours in _described(receiver).items():
            if name != "timing" and (theirs := about["receiver"].get(name, ours)) != ours:
                raise InputError(f"{path} was made with {name} {theirs}, not {ours}: replay it with the same")
        return _choices(
            [event for event in document["traceEvents"] if event["ph"] == "X"], receiver.iterations
        )
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read the trace {path}: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InputError(f"{path} is not a whole trace written by streamrx --trace") from None


def _choices(slices: list[dict[str, Any]], iterations: int) -> dict[int, Array]:
    used: dict[int, dict[tuple[int, int], int]] = defaultdict(dict)
    for event in slices:
        if "estimate" in (args := event["args"]):
            used[args["batch"]][(args["tick"] - args["symbol"]) // 2, args["symbol"]] = args["estimate"]
    choices: dict[int, Array] = {}
    for args in (event["args"] for event in slices if event["name"] == SINK):
        ticks = used[args["batch"]]
        shape = iterations, len(ticks) // iterations
        if ticks.keys() == set(np.ndindex(shape)):
            table = np.array([ticks[place] for place in np.ndindex(shape)], np.int32).reshape(shape)
            for frame in args["frames"]:
                choices.setdefault(frame, table)
    return choices
