"""Which kind of session decodes an input."""

from collections.abc import Callable

from streamrx.config.input import Baseband
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.errors import InputError
from streamrx.frame import Frame
from streamrx.host.compilation import Progress
from streamrx.runtime.segments.session import CutSession
from streamrx.runtime.session import Session
from streamrx.sources.base import Source
from streamrx.stages.measure import Wants
from streamrx.wiring.placement import settled

AnySession = Session | CutSession


def open_session(
    source: Source,
    receiver: Receiver,
    runtime: Runtime,
    baseband: Baseband,
    *,
    wants: Wants,
    tell: Callable[[str], None],
    on_compile: Progress | None = None,
    on_triaged: Callable[[Frame], None] = lambda frame: None,
) -> AnySession:
    """A recording is cut by time for a cluster, and under triage, where the front end is the work."""
    obstacle = _obstacle_to_cutting(source, receiver, runtime, wants)
    if runtime.is_cut_for_a_cluster and obstacle:
        raise InputError(f"--scheduler with --replicas cuts a recording by time, and cannot take {obstacle}")
    if not runtime.is_cut_for_a_cluster:
        runtime = settled(runtime, receiver, source)
        # A wide channel's subchannels each learn their own tones, so a cut could change a frame.
        is_narrow = (baseband.bandwidth or 20) <= 20
        if obstacle or not (
            runtime.triage and is_narrow and runtime.replica_count > 1 and runtime.processes == 1
        ):
            return Session(
                source,
                receiver,
                runtime,
                baseband,
                wants=wants,
                tell=tell,
                on_compile=on_compile,
                on_triaged=on_triaged,
            )
    return CutSession(
        source,
        receiver,
        runtime,
        baseband,
        wants=wants,
        tell=tell,
        on_compile=on_compile,
        on_triaged=on_triaged,
    )


def _obstacle_to_cutting(source: Source, receiver: Receiver, runtime: Runtime, wants: Wants) -> str | None:
    """What needs the whole run in one place."""
    obstacles = {
        "a live input": source.live,
        "--details": wants.details is not False,
        "--trace": runtime.trace,
        "--replay-trace": runtime.replay_trace,
        "--hardware": receiver.hardware,
    }
    return next((name for name, is_there in obstacles.items() if is_there), None)
