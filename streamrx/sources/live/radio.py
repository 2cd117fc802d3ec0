"""A radio, by SoapySDR's device arguments."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from threading import Event

import numpy as np

from streamrx.config.input import MAX_RATE, MIN_RATE, STREAM_ARGS
from streamrx.errors import InputError, RunError
from streamrx.sources.backlog import Backlog, Filler, Piece
from streamrx.sources.base import CHUNK_SAMPLES, Chunk, Samples, Source, Stamp
from streamrx.sources.facts import frequency, unix_time_ns
from streamrx.sources.live.radio_losses import LossCounter
from streamrx.sources.live.radio_reading import RadioReader, Run
from streamrx.sources.live.soapysdr import Device, SoapyError
from streamrx.sources.options import SourceOptions
from streamrx.stages.limits import RATE_TOLERANCE

_PAUSE_SECONDS, _QUIET_SECONDS, _GONE_SECONDS = 0.1, 2.0, 5.0
"""After so much silence: all samples are handed over, the user is told, and the radio has failed."""
_LEAST_WAIT_SECONDS = 0.002
_MISTUNING_HZ = 100e3
"""A smaller difference from `--frequency` is not reported: the front end corrects it."""


def open_radio(arguments: str, options: SourceOptions) -> Source:
    """The radio is set up now, and streams once reading begins."""
    name = f"soapy:{arguments:.200}"
    if options.format or options.follow or options.replay:
        raise InputError("--format, --follow and --replay are for files, not for a radio. Leave them out.")
    if not options.frequency:
        raise InputError(f"Give --frequency for {name}, such as ch6 or 2437e6.")
    try:
        device = Device(arguments)
    except SoapyError as error:
        raise InputError(
            f"SoapySDR cannot open {name}: {error}. Check that the radio is plugged in and free, "
            "and that its module is installed: SoapySDRUtil --find lists the radios."
        ) from None
    try:
        return _set_up(device, name, options.frequency, options)
    except BaseException:
        device.close()
        raise


def _set_up(device: Device, name: str, centre_hz: float, options: SourceOptions) -> Source:
    antennas, wanted_rate = options.channels or 1, options.rate or 20e6
    if antennas > device.channels:
        raise InputError(
            f"{name} has {device.channels} receive channel(s), not {antennas}. Check --channels."
        )
    for channel in range(antennas):
        with _asking_for(name, f"--rate {wanted_rate:.9g}"):
            device.set("SampleRate", channel, wanted_rate)
        with suppress(SoapyError):  # Not every radio has a filter to set.
            device.set("Bandwidth", channel, wanted_rate)
        with _asking_for(name, f"--frequency {centre_hz:.10g}"):
            device.set("Frequency", channel, centre_hz, None)
        if options.connector:
            with _asking_for(name, f"--connector {options.connector:.40}"):
                device.set("Antenna", channel, options.connector.encode(errors="replace"))
        _set_gain(device, name, channel, options.gain)
    _set_up_stream(device, name, antennas, options.stream_args)

    rate = device.get("SampleRate", 0) or wanted_rate
    if not (MIN_RATE <= rate <= MAX_RATE and rate >= min(wanted_rate, 20e6) * (1 - RATE_TOLERANCE)):
        raise InputError(
            f"{name} gives {rate:.9g} samples a second for {wanted_rate:.9g}. Choose another --rate."
        )
    tuned_hz = frequency(device.get("Frequency", 0)) or centre_hz
    source = _Radio(device, name, antennas, rate, options.idle_timeout)
    source.centre_hz = tuned_hz
    source.note(
        f"Receiving from {name} at {tuned_hz / 1e6:.9g} MHz and {rate / 1e6:.9g} MS/s, with a gain of "
        f"{device.get('Gain', 0):g} dB."
    )
    if not math.isclose(tuned_hz, centre_hz, abs_tol=_MISTUNING_HZ):
        source.note(
            f"That is not the --frequency of {centre_hz / 1e6:.9g} MHz, which may be beyond its range."
        )
    return source


def _set_gain(device: Device, name: str, channel: int, gain: float | None) -> None:
    if gain is not None:
        with suppress(SoapyError):  # Not every radio has an automatic gain.
            device.set("GainMode", channel, False)
        with _asking_for(name, f"--gain {gain:g}"):
            device.set("Gain", channel, gain)
    elif device.get("Gain", channel) <= 0 and not device.get("GainMode", channel):
        # A USRP starts so, and hears next to nothing.
        least, most = device.gain_range(channel)
        if (middle := (least + most) / 2) > 0:
            with suppress(SoapyError):
                device.set("Gain", channel, middle)


def _set_up_stream(device: Device, name: str, antennas: int, stream_args: str | None) -> None:
    given = _keywords(stream_args or "")
    try:
        device.set_up_stream(antennas, _keywords(STREAM_ARGS) | given)
    except SoapyError:  # It may be our defaults that it refuses.
        wanted = f"a stream of {antennas} channel(s)"
        with _asking_for(name, f"{wanted} with --stream-args {stream_args:.200}" if given else wanted):
            device.set_up_stream(antennas, given)


def _keywords(text: str) -> dict[str, str]:
    pairs = (pair.partition("=") for pair in text.split(",") if pair)
    return {key.strip(): value.strip() for key, _, value in pairs}


@contextmanager
def _asking_for(name: str, setting: str) -> Iterator[None]:
    try:
        yield
    except SoapyError as error:
        raise InputError(
            f"{name} refuses {setting}: {error}. SoapySDRUtil --probe lists what it can do."
        ) from None


class _Radio(Source):
    live = is_radio = states_rate = True
    can_wait = False

    def __init__(
        self, device: Device, name: str, antennas: int, rate: float, idle_timeout: float | None
    ) -> None:
        self.antennas, self.sample_rate = antennas, rate
        self._device, self._name, self._idle_timeout = device, name, idle_timeout
        self._backlog: Backlog[Samples] = Backlog(antennas * np.dtype(np.complex64).itemsize)
        self._filler = Filler(self._receive, self._backlog, idle_timeout)
        self._has_begun = False

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        try:
            RadioReader.prepare()
            for samples, length, lost, stamp in chain.from_iterable(self._filler.taken(stop)):
                for first in range(0, length, CHUNK_SAMPLES):
                    part = np.ascontiguousarray(samples[:, first : first + CHUNK_SAMPLES])
                    yield Chunk(part) if first else Chunk(part, lost, stamp=stamp)
        finally:
            self.close()

    def backlog(self) -> int:
        return self._backlog.length

    def close(self) -> None:
        self._filler.close()
        self._device.close()

    def _receive(self, done: Event) -> None:
        reader = RadioReader(self._device, self.antennas, self.sample_rate)
        losses = LossCounter(self.sample_rate, reader.buffer_samples, self._note_estimate)
        try:
            self._device.start(together=self.antennas > 1)
            self._stream(reader, losses, done)
        except SoapyError as error:
            raise RunError(
                f"{self._name} stopped streaming: {error}. Check its cable and its power."
            ) from None
        finally:
            self._keep(losses.flush())

    def _stream(self, reader: RadioReader, losses: LossCounter, done: Event) -> None:
        # Silence is counted in reads, so that a run that was suspended does not take that for it.
        silent_seconds = 0.0
        while not done.is_set():
            asked = time.monotonic()
            self._keep(losses.add(runs := reader.read()))
            reader.raise_failure()
            if runs:
                silent_seconds = 0.0
                self._filler.note_arrival()
                continue
            done.wait(_LEAST_WAIT_SECONDS)  # A Pluto's driver times out without waiting.
            silent_seconds += min(time.monotonic() - asked, _QUIET_SECONDS)
            if silent_seconds > _PAUSE_SECONDS:
                self._keep(losses.flush())
            if silent_seconds > _QUIET_SECONDS:
                self.note(f"{self._name} has sent no sample for {_QUIET_SECONDS:g} s. Still waiting.")
            if silent_seconds > _GONE_SECONDS and not self._idle_timeout:
                raise SoapyError(f"no sample came for {_GONE_SECONDS:g} s")

    def _keep(self, runs: Iterable[tuple[Run, int]]) -> None:
        for run, lost in runs:
            stamp = None
            if not self._has_begun:
                self._has_begun, stamp = (
                    True,
                    Stamp(unix_time_ns(run.time_ns), self.centre_hz, self.sample_rate),
                )
            self._backlog.put(Piece(run.samples, run.samples.shape[1], lost, stamp))

    def _note_estimate(self, is_reported: bool) -> None:
        self.note(
            f"{self._name} overflowed, and no timestamp shows it: its losses are estimates."
            if is_reported
            else f"{self._name} gives fewer samples than its rate, and does not say so: its losses are "
            "estimates. If they go on, its link is too slow for that rate and so many channels."
        )
