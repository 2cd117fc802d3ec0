"""What is simulated: a scenario, and a point, which adds the receiver."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from streamrx.errors import InputError
from streamrx.config.receiver import Receiver, check_real, check_whole

Schedule = Literal["auto", "pipelined", "whole-packet"]

_WHOLE_PACKET_BY_DEFAULT = ("song", "em-dd")
_WITHOUT_FEEDBACK = ("perfect", "preamble", "preamble-smoothed")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The packets and what happens to them. Packet i follows from `seed` and i alone."""

    snr_db: float
    mcs: int = 11
    length: int = 1000
    """PSDU bytes."""
    rx: int | None = None
    """Receive antennas; None is one a stream."""
    channel: str = "exponential"
    """`awgn`, `exponential` (50 ns), `exponential:NS`, `tgn-b`, `tgn-d` or `tgn-e`."""
    doppler_hz: float = 0.0
    random_phases: bool = False
    """Whether each stream gets an unrelated phase on each tone, as a beamformer may give it."""
    iq: bool = False
    """Whether samples go through the front end. Otherwise the tones are made directly, as in the paper."""
    cfo_hz: float = 0.0
    clock_ppm: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        from streamrx.stages.channel.profiles import delay_profile
        from streamrx.stages.dot11.modes import MAX_ANTENNAS

        check_real("the SNR in dB", self.snr_db, -50, 120)
        check_whole("the MCS", self.mcs, 0, 31)
        check_whole("the packet's length in bytes", self.length, 1, 65535)
        check_real("the Doppler shift", self.doppler_hz, 0, 50_000)
        check_real("the carrier offset", self.cfo_hz, -1e6, 1e6)
        check_real("the clock offset", self.clock_ppm, -1000, 1000)
        check_whole("the seed", self.seed, 0, 2**63 - 1)
        streams = self.mcs // 8 + 1
        rx = streams if self.rx is None else self.rx
        check_whole(f"the receive antennas for MCS {self.mcs}", rx, streams, MAX_ANTENNAS)
        try:
            channel = delay_profile(str(self.channel)).name
        except ValueError as error:
            raise InputError(str(error)) from None
        if not self.iq and (self.cfo_hz or self.clock_ppm):
            raise InputError("carrier and clock offsets need samples: add --iq")
        if self.iq and self.random_phases:
            raise InputError("--random-phases works on tones, not on samples: leave out --iq")
        # One spelling for each value, and no numpy scalars, since scenarios are compared and stored.
        object.__setattr__(self, "channel", channel)
        for kind, names in (
            (int, ("mcs", "length", "seed") + (() if self.rx is None else ("rx",))),
            (float, ("snr_db", "doppler_hz", "cfo_hz", "clock_ppm")),
            (bool, ("random_phases", "iq")),
        ):
            for name in names:
                object.__setattr__(self, name, kind(getattr(self, name)))

    @property
    def streams(self) -> int:
        return self.mcs // 8 + 1

    @property
    def antennas(self) -> int:
        return self.rx or self.streams


@dataclass(frozen=True)
class Point:
    """One place in a sweep. Make it with `point_of`, so that equal experiments compare equal."""

    scenario: Scenario
    receiver: Receiver
    whole_packet: bool

    def settings(self) -> dict[str, Any]:
        """A flat JSON object, which `point_from` reads."""
        receiver = asdict(self.receiver)
        del receiver["timing"]
        receiver["assumed_doppler_hz"] = receiver.pop("doppler_hz")
        if receiver["threshold"] == math.inf:
            receiver["threshold"] = "inf"
        scenario = asdict(self.scenario)
        scenario["bytes"] = scenario.pop("length")
        leading = {"mcs": None, "snr_db": None, "estimator": None}
        return (
            leading | scenario | receiver | {"schedule": "whole-packet" if self.whole_packet else "pipelined"}
        )


def point_of(scenario: Scenario, receiver: Receiver, schedule: Schedule = "auto") -> Point:
    """Fill in the defaults that depend on the scenario, and clear the settings that have no effect."""
    estimator = receiver.estimator
    if schedule not in ("auto", "pipelined", "whole-packet"):
        raise InputError(f"unknown schedule {schedule!r}: choose auto, pipelined or whole-packet")
    whole_packet = estimator in _WHOLE_PACKET_BY_DEFAULT if schedule == "auto" else schedule != "pipelined"
    if receiver.timing != "lockstep":
        raise InputError("a simulation has no real delays for free timing to show: sweep --lag instead")
    if estimator == "perfect" and scenario.iq:
        raise InputError("behind the front end the true channel is not known: leave out perfect, or --iq")
    if estimator == "song" and not whole_packet:
        raise InputError("song iterates over whole packets: leave out --schedule pipelined")
    if estimator in ("punctured", "joint") and whole_packet:
        raise InputError(f"{estimator} is built on the pipeline's ticks: leave out --schedule whole-packet")

    threshold = None
    if estimator == "punctured" or ":" in estimator:
        default = 2.5 if scenario.streams <= 2 else 2.0
        threshold = default if receiver.threshold is None else float(receiver.threshold)
    receiver = replace(
        receiver,
        threshold=threshold,
        iterations=int(receiver.iterations),
        lag=1 if whole_packet or estimator in _WITHOUT_FEEDBACK else int(receiver.lag),
        llr_bits=receiver.llr_bits and int(receiver.llr_bits),
        doppler_hz=float(receiver.doppler_hz),
    )
    return Point(replace(scenario, rx=scenario.antennas), receiver, whole_packet)


def point_from(settings: dict[str, Any]) -> Point:
    """The inverse of `Point.settings`. Raises KeyError, TypeError or ValueError for anything else."""
    rest = dict(settings)
    threshold, schedule = rest.pop("threshold"), rest.pop("schedule")
    receiver = Receiver(
        threshold=None if threshold is None else float(threshold),
        doppler_hz=rest.pop("assumed_doppler_hz"),
        **{
            key: rest.pop(key)
            for key in ("estimator", "iterations", "demapper", "decoder", "lag", "llr_bits")
        },
    )
    return point_of(Scenario(length=rest.pop("bytes"), **rest), receiver, schedule)
