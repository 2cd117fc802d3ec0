"""A radio, by SoapySDR's device arguments."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event

import numpy as np

from streamrx.config.input import MAX_RATE, MIN_RATE, RATE_TOLERANCE
from streamrx.errors import InputError, RunError
from streamrx.sources.base import POLL_SECONDS, Source, Stamp
from streamrx.sources.clock import SampleClock
from streamrx.sources.facts import frequency, unix_time_ns
from streamrx.sources.feeds import ByteBlock
from streamrx.sources.formats.raw import RawSource
from streamrx.sources.live.backlog import Backlog, ThreadedFeed
from streamrx.sources.live.soapysdr import CORRUPTION, OVERFLOW, TIMEOUT, Device, SoapyError
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import SAMPLE_TYPES

_SAMPLES_A_READ = 1 << 16
_SILENT_SECONDS = 5.0
_MISTUNING_HZ = 100e3
"""A smaller difference from `--frequency` is not reported: the front end corrects it."""


def open_radio(arguments: str, options: SourceOptions) -> Source:
    """The radio is set up now, and streams once reading begins."""
    name = f"soapy:{arguments:.200}"
    if options.format or options.follow or options.replay:
        raise InputError("--format, --follow and --replay are for files, not for a radio. Leave them out.")
    if not options.frequency:
        raise InputError(f"Give --frequency for {name}, in Hz: such as 2437e6 for channel 6.")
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
        with suppress(SoapyError):  # Not every radio has a filter to set, or an automatic gain.
            device.set("Bandwidth", channel, wanted_rate)
        with _asking_for(name, f"--frequency {centre_hz:.10g}"):
            device.set("Frequency", channel, centre_hz, None)
        if options.connector:
            with _asking_for(name, f"--connector {options.connector:.40}"):
                device.set("Antenna", channel, options.connector.encode(errors="replace"))
        if options.gain is not None:
            with suppress(SoapyError):
                device.set("GainMode", channel, False)
            with _asking_for(name, f"--gain {options.gain:g}"):
                device.set("Gain", channel, options.gain)
    with _asking_for(name, f"a stream of {antennas} channel(s)"):
        device.set_up_stream(antennas)

    rate = device.get("SampleRate", 0) or wanted_rate
    if not (MIN_RATE <= rate <= MAX_RATE and rate >= min(wanted_rate, 20e6) * (1 - RATE_TOLERANCE)):
        raise InputError(
            f"{name} gives {rate:.9g} samples a second for {wanted_rate:.9g}. Choose another --rate."
        )
    tuned_hz = frequency(device.get("Frequency", 0)) or centre_hz
    source = RawSource(
        _RadioFeed(device, name, antennas, Stamp(None, tuned_hz, rate), options),
        SAMPLE_TYPES["cf32_le"],
        antennas,
        rate,
    )
    source.is_radio, source.states_rate, source.centre_hz = True, True, tuned_hz
    source.note(
        f"Receiving from {name} at {tuned_hz / 1e6:.9g} MHz and {rate / 1e6:.9g} MS/s, with a gain of "
        f"{device.get('Gain', 0):g} dB."
    )
    if not math.isclose(tuned_hz, centre_hz, abs_tol=_MISTUNING_HZ):
        source.note(
            f"That is not the --frequency of {centre_hz / 1e6:.9g} MHz, which may be beyond its range."
        )
    return source


@contextmanager
def _asking_for(name: str, setting: str) -> Iterator[None]:
    try:
        yield
    except SoapyError as error:
        raise InputError(
            f"{name} refuses {setting}: {error}. SoapySDRUtil --probe lists what it can do."
        ) from None


class _RadioFeed(ThreadedFeed):
    """complex64, with the antennas interleaved."""

    can_wait = False

    def __init__(
        self, device: Device, name: str, antennas: int, tuning: Stamp, options: SourceOptions
    ) -> None:
        super().__init__(name, options.idle_timeout)
        self._device, self._antennas, self._tuning = device, antennas, tuning

    def close(self) -> None:
        super().close()
        self._device.close()

    def _receive(self, backlog: Backlog, done: Event) -> None:
        try:
            self._device.start(together=self._antennas > 1)
            self._stream(backlog, done)
        except SoapyError as error:
            raise RunError(
                f"{self.name} stopped streaming: {error}. Check its cable and its power."
            ) from None

    def _stream(self, backlog: Backlog, done: Event) -> None:
        buffer = np.empty((self._antennas, _SAMPLES_A_READ), np.complex64)
        rate, clock = self._tuning.sample_rate or 0.0, SampleClock()
        position, has_overflowed = 0, False
        last_heard = began = time.monotonic()
        while not done.is_set():
            count, time_ns, ends_abruptly = self._device.read(buffer, POLL_SECONDS)
            if count in (OVERFLOW, CORRUPTION):
                has_overflowed = True
            elif count in (0, TIMEOUT):
                if time.monotonic() - last_heard > _SILENT_SECONDS:
                    self.note(f"{self.name} has sent no sample for {_SILENT_SECONDS:g} s. Still waiting.")
            elif count < 0:
                raise self._device.failure(count)
            else:
                last_heard = time.monotonic()
                lost = 0 if time_ns is None else clock.missing_before(position, time_ns, rate)
                if not position:
                    began = last_heard - count / rate
                elif has_overflowed and not lost:
                    lost = max(round((last_heard - began) * rate) - position - count, 1)
                    self.note(f"{self.name} overflowed, and no timestamp shows it: its losses are estimates.")
                stamp = None if position else self._tuning._replace(time_ns=unix_time_ns(time_ns))
                backlog.put(ByteBlock(buffer[:, :count].T.tobytes(), lost * buffer[:, 0].nbytes, stamp))
                if time_ns is not None:
                    clock.set(position + lost, time_ns)
                position, has_overflowed = position + lost + count, ends_abruptly
