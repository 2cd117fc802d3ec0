"""Which kind of session decodes an input."""

from collections.abc import Callable
from dataclasses import replace

from streamrx.config.input import Baseband
from streamrx.config.options import is_stated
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
    keeps_samples: bool = False,
    also_measures: Callable[[Frame], bool] | None = None,
) -> AnySession:
    """With `keeps_samples`, each frame has its `excerpt`. `also_measures` picks those to get a `quality`."""
    if (
        not is_stated(runtime.triage)
        and source.is_radio
        and not _is_about_the_pipeline(receiver, runtime, wants)
    ):
        runtime = replace(runtime, triage=True)
    runtime, is_cut = _placed(source, receiver, runtime, baseband, wants)
    if not (baseband.measure or keeps_samples or also_measures):
        kind = CutSession if is_cut else Session
        return kind(source, receiver, runtime, baseband, wants=wants, tell=tell, on_compile=on_compile)
    from streamrx.runtime.analysis import AnalysedCutSession, AnalysedSession, Analysis

    analysis = Analysis(source, baseband, keeps_samples=keeps_samples, also_measures=also_measures, tell=tell)
    analysed = AnalysedCutSession if is_cut else AnalysedSession
    return analysed(analysis, receiver, runtime, baseband, wants=wants, tell=tell, on_compile=on_compile)


def _is_about_the_pipeline(receiver: Receiver, runtime: Runtime, wants: Wants) -> bool:
    """Whether an option would have next to nothing to act on under triage."""
    timed = runtime.trace or runtime.replay_trace or runtime.symbol_clock or runtime.delays
    return bool(receiver.is_a_chip or receiver.plugins or timed or wants.is_tapped)


def _placed(
    source: Source, receiver: Receiver, runtime: Runtime, baseband: Baseband, wants: Wants
) -> tuple[Runtime, bool]:
    """With `auto` settled, and whether to cut the input by time: for a cluster, and under triage."""
    obstacle = _obstacle_to_cutting(source, receiver, runtime, wants)
    if runtime.is_cut_for_a_cluster:
        if obstacle:
            raise InputError(
                f"--scheduler with --replicas cuts a recording by time, and cannot take {obstacle}"
            )
        return runtime, True
    runtime = settled(runtime, receiver, source)
    # A wide channel's subchannels each learn their own tones, so a cut could change a frame.
    is_narrow = (baseband.bandwidth or 20) <= 20
    is_shared = runtime.replica_count > 1 and runtime.processes == 1
    return runtime, bool(runtime.triage and is_narrow and is_shared and not obstacle)


def _obstacle_to_cutting(source: Source, receiver: Receiver, runtime: Runtime, wants: Wants) -> str | None:
    """What needs the whole run in one place."""
    obstacles = {
        "a live input": source.live,
        "--details": wants.details is not False,
        "--trace": runtime.trace,
        "--replay-trace": runtime.replay_trace,
        "--vectors": wants.vectors is not False,
        "--hardware": receiver.hardware,
        "--external": receiver.external,
    }
    return next((name for name, is_there in obstacles.items() if is_there), None)
