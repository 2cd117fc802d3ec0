"""`profile`, for Python and for the command line."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamrx.config.checks import check_whole, count_or_word
from streamrx.config.chip_file import TABLES
from streamrx.config.input import Baseband, Input
from streamrx.config.keywords import show_keywords
from streamrx.config.link import MAX_PACKETS, Traffic
from streamrx.config.options import unknown_option
from streamrx.config.profile import PROFILE_OFFERS
from streamrx.config.receiver import OF_THE_OPERATOR, Receiver
from streamrx.config.runtime import FilePath, Runtime
from streamrx.errors import InputError
from streamrx.files.destinations import PROFILE_PAGE, TRACE, Destinations
from streamrx.files.records import RecordList
from streamrx.files.writing import drafting
from streamrx.host.compilation import compile_imported
from streamrx.profiling.load import Load, Looped
from streamrx.profiling.runs import INTERRUPTED, Profile, ProfileRun
from streamrx.sources.base import Source
from streamrx.sources.opening import Inputs, open_input

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Profiles(RecordList[Profile]):
    """A list of `Profile`."""

    def plot(self, path: FilePath | None = None, *, force: bool = False) -> "Figure":
        """Latency against throughput."""
        from streamrx.drawing.style import saved_if_named
        from streamrx.profiling.report import latency_against_throughput

        if not self:
            raise InputError("there are no profiles to draw")
        return saved_if_named(latency_against_throughput(self), path, force)


def profile(
    source: Inputs | None = None,
    *,
    load: Any = "max",
    processes: Any = "auto",
    html: FilePath | None = None,
    **options: Any,
) -> Profiles:
    """Latency and throughput of every placement at every load, on a capture or else on generated traffic.

    The keywords are the flags of `streamrx profile`. `load` and `processes` may be lists.

    >>> (run,) = profile(packets=3, bytes=100, snr=30, processes=1)
    >>> run.to_json()["good_frames"]
    3
    """
    if unknown := options.keys() - _DEFAULTS.keys():
        raise unknown_option(min(unknown), _DEFAULTS)
    groups: list[Any] = []
    for group, offer in PROFILE_OFFERS.items():
        values = {each.name: options.get(each.name, each.default) for each in offer.of(group)}
        groups.append(group(**{name: value for name, value in values.items() if value is not None}))
    series, profiles = ProfileSeries(source, load, processes, html, *groups), Profiles()
    try:
        for _, run in series.runs(logging.getLogger("streamrx").warning):
            compile_imported()
            profiles.append(run.run())
            if profiles[-1].cut_short == INTERRUPTED:
                raise KeyboardInterrupt
    finally:
        series.write_report(profiles)
    return profiles


_DEFAULTS = {
    each.name: each.default for group, offer in reversed(PROFILE_OFFERS.items()) for each in offer.of(group)
}
show_keywords(profile, _DEFAULTS)


class ProfileSeries:
    """Every placement at every load. All is checked when it is made."""

    def __init__(
        self,
        inputs: Inputs | None,
        loads: Any,
        placements: Any,
        html: FilePath | None,
        reading: Input,
        baseband: Baseband,
        traffic: Traffic,
        receiver: Receiver,
        runtime: Runtime,
    ) -> None:
        self._html, self._receiver, self._baseband = Path(html) if html else None, receiver, baseband
        offers = [Load.parse(text) for text in _texts(loads)]
        runtimes = [
            dataclasses.replace(runtime, processes=count_or_word(text)) for text in _texts(placements)
        ]
        self._runs = list(
            zip(
                _with_own_traces([each for each in runtimes for _ in offers]),
                offers * len(runtimes),
                strict=True,
            )
        )
        self._open: Callable[[], Source]
        if inputs is None:
            check_whole("packets", traffic.packets, 1, MAX_PACKETS)
            self._open = cache(partial(Looped, traffic))
        else:
            self._open = partial(open_input, inputs, **vars(reading))
        self._about = f"{_input_in_words(inputs, traffic)}. {_receiver_in_words(receiver, runtime)}"
        self._first_source = source = self._open()
        if source.live and len(self._runs) > 1:
            raise InputError("a stream can be read only once: give one placement and one load, or a file")
        for load in offers:
            load.speed(source)
        inputs_read = *source.paths, *receiver.files_read, *runtime.files_read, *traffic.files_read
        destinations = Destinations(inputs_read, runtime.force)
        if self._html:
            destinations.claim("--html", self._html, PROFILE_PAGE)
        for run, _ in self._runs:
            if run.trace:
                destinations.claim("--trace", Path(run.trace), TRACE)

    def runs(self, tell: Callable[[str], None]) -> Iterator[tuple[str, ProfileRun]]:
        """Each after its title, and ready to run."""
        for number, (runtime, load) in enumerate(self._runs, 1):
            source = self._first_source if number == 1 else self._open()
            title = f"Run {number} of {len(self._runs)} (processes {runtime.processes}, load {load})"
            yield title, ProfileRun(source, load, self._receiver, runtime, self._baseband, tell=tell)

    def write_report(self, profiles: Sequence[Profile]) -> bool:
        """Returns whether one was wanted, and there was anything to report."""
        if not (self._html and profiles):
            return False
        from streamrx.profiling.report import render_report

        with drafting(self._html) as draft:
            draft.write_text(
                render_report(profiles, self._about), encoding="utf-8", errors="backslashreplace"
            )
        return True


def _texts(given: Any) -> list[str]:
    return ",".join(map(str, given if isinstance(given, list | tuple | range) else [given])).split(",")


def _with_own_traces(runs: list[Runtime]) -> list[Runtime]:
    if len(runs) == 1 or not runs[0].trace:
        return runs
    path = Path(runs[0].trace)
    names = (path.parent / f"{path.stem}-{number}{path.suffix}" for number in range(1, len(runs) + 1))
    return [dataclasses.replace(run, trace=name) for run, name in zip(runs, names, strict=True)]


def _input_in_words(inputs: Inputs | None, traffic: Traffic) -> str:
    if inputs is not None:
        return "An array" if hasattr(inputs, "shape") else ", ".join(_texts(inputs))
    link = "{packets} frames of MCS {mcs}, {bytes} bytes, {snr:g} dB, channel {channel}, "
    link += "{phy}, {bandwidth} MHz, {coding}"
    return link.format_map(vars(traffic)) + ", STBC" * bool(traffic.stbc)


def _receiver_in_words(receiver: Receiver, runtime: Runtime) -> str:
    settings = dataclasses.asdict(receiver) | {"lanes": runtime.lanes, "symbol clock": runtime.symbol_clock}
    settings |= {"triage": bool(runtime.triage), "delays": " ".join(runtime.delays)}
    settings |= {name: "; ".join(getattr(receiver, name)) for name in TABLES} | dict.fromkeys(OF_THE_OPERATOR)
    return "Receiver: " + ", ".join(f"{name} {value}" for name, value in settings.items() if value) + "."
