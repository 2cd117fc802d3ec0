"""`streamrx demo`."""

import dataclasses
import itertools
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from streamrx.cli.console import compilation_bar, console, progress_bar, tell
from streamrx.cli.flags import OUTPUT, flag, with_flags
from streamrx.config.checks import check_whole
from streamrx.config.input import Baseband
from streamrx.config.link import Scenario, Traffic
from streamrx.config.options import Offer
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.errors import InputError

if TYPE_CHECKING:
    from streamrx.host.compilation import Progress
    from streamrx.profiling.runs import Profile
    from streamrx.stages.chip.runs import ModelledRun
    from streamrx.stages.turbo.design import Design

_ESTIMATORS = ("preamble", "punctured", "preamble-smoothed", "joint")
_PICTURED = "punctured"
_MODEL = "example:paper"
_NOT_FOR_HELPERS = re.compile(r"frontend|ldpc|mmse|Map|space_time|pair|window|hindsight|\.Ageing|Python")
"""This process takes the front end's kernels, which are half of all. The others are seldom needed."""
_REHEARSED = 4
"""Frames."""


@with_flags
def demo(
    *,
    out: Annotated[Path, flag("DIR", "Where the capture and the picture go.", OUTPUT)] = Path(
        "streamrx-demo"
    ),
    traffic: Annotated[
        Traffic, Offer(only=("snr", "packets", "seed"), defaults={"snr": 14.0, "packets": 300})
    ],
    receiver: Annotated[Receiver, Offer(without=("estimator",))],
    runtime: Annotated[Runtime, Offer(without=("trace", "replay_trace"))],
) -> None:
    """Decode a noisy 2x2 capture, and show what the estimator gains."""
    from streamrx.files.destinations import DEMO_PICTURE, Destinations
    from streamrx.files.writing import drafting
    from streamrx.host.compilation import compiled_names, helped_with
    from streamrx.plugins.algorithms import design_of
    from streamrx.profiling.load import Load
    from streamrx.profiling.runs import INTERRUPTED, ProfileRun
    from streamrx.sources.opening import open_input
    from streamrx.timing.plots import TITLE, modelled_timing
    from streamrx.traffic.recording import claim_recording, write_recording

    packets = check_whole("packets", traffic.packets, 1, 20_000)
    traffic = dataclasses.replace(traffic, cfo=40e3)
    receivers = {name: dataclasses.replace(receiver, estimator=name) for name in _ESTIMATORS}
    inputs = *receiver.files_read, *runtime.files_read, *traffic.files_read
    Destinations(inputs, runtime.force).claim_directory("--out", out, "timing.png", DEMO_PICTURE)
    claim_recording(out / "capture.sigmf-meta", runtime.force, inputs)
    designs = [design_of(each) for each in receivers.values()]
    with compilation_bar() as progress, helped_with(lambda name: not _NOT_FOR_HELPERS.search(name)):
        _rehearse(traffic, designs, progress)
    tell(
        f"Sending {packets} frames of 1000 bytes: 2x2 16-QAM, rate 1/2, 50 ns multipath, {traffic.snr:g} dB."
    )
    with progress_bar("Generating") as progress:
        capture = write_recording(out / "capture.sigmf-meta", traffic, progress, runtime.force)

    profiles = {}
    with progress_bar("Decoding") as progress:
        done = itertools.count(1)
        for name, each in receivers.items():
            source = open_input(capture)
            run = ProfileRun(source, Load(), each, runtime, Baseband(), tell=tell, kernels=compiled_names())
            profiles[name] = run.run(lambda _: progress(next(done), len(receivers) * packets))
            if profiles[name].cut_short == INTERRUPTED:
                raise KeyboardInterrupt
    modelled = {name: _modelled(each) for name, each in receivers.items()}
    model = "as given" if receiver.hardware else "an illustration"
    title = f"{TITLE}. The hardware is {model}"
    with drafting(out / "timing.png") as draft:
        modelled_timing(modelled[_PICTURED], title).savefig(draft, dpi=130)
    _show(profiles, modelled, packets)
    console(stderr=False).print(
        f"\nThe pipeline on the modelled clock: {out / 'timing.png'}\nThe capture: {capture}", soft_wrap=True
    )


def _rehearse(traffic: Traffic, designs: "list[Design]", progress: "Progress") -> None:
    """Decode the first frames in memory, which compiles the kernels that the demo needs, and no others."""
    from streamrx.stages.frontend.acquisition import Acquisition
    from streamrx.stages.turbo.batch import Batch
    from streamrx.stages.turbo.in_memory import run_batch
    from streamrx.traffic.generator import pieces_of

    steps, acquisition = 2 * len(designs), Acquisition(traffic.antennas)
    progress(0, steps)
    pieces = itertools.islice(pieces_of(traffic), _REHEARSED + 1)
    lanes = [lane for samples, _ in pieces for burst in acquisition.push(samples) for lane in burst.lanes]
    for done, design in enumerate(designs, len(designs)):
        progress(done, steps)
        for lane in lanes:
            run_batch(design, Batch([lane]))
    progress(steps, steps)


def _modelled(receiver: Receiver) -> "ModelledRun":
    """Every frame of the capture has the same times."""
    from streamrx.simulation.point import point_of
    from streamrx.simulation.receiving import modelled_run_of

    run = modelled_run_of(
        point_of(Scenario(), dataclasses.replace(receiver, hardware=receiver.hardware or [_MODEL]))
    )
    if run.is_stuck:
        raise InputError(f"the modelled hardware deadlocks: {run.workload.deadlock}")
    return run


def _show(profiles: "dict[str, Profile]", modelled: "dict[str, ModelledRun]", packets: int) -> None:
    from streamrx.timing.tables import Table, figure, rendered, spread_cells

    rows = [
        [
            f"{name} (the paper's)" if name == _PICTURED else name,
            f"{profile.metrics.good_frames}/{profile.metrics.frames if profile.cut_short else packets}",
            figure(modelled[name].latency_us or 0),
            spread_cells(profile.metrics.frame_latency_ms)[0],
            figure(profile.metrics.frames_per_s),
            figure(profile.metrics.mbit_per_s),
        ]
        for name, profile in profiles.items()
    ]
    pictured = profiles[_PICTURED]
    title = f"{len(pictured.trace.actors)} actors, {pictured.placement}, at full load; latencies are medians"
    heads = "estimator", "recovered", "modelled us", "frame ms", "frames/s", "Mbit/s"
    console(stderr=False).print(rendered(Table(title, heads, rows)))
