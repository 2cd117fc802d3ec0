"""Counts, the rule that ends them, and the rates that follow."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from streamrx.config.checks import check_whole
from streamrx.files.records import Record, record_of
from streamrx.simulation.point import LATER_KEYS, Point
from streamrx.stages.fixed.formats import Saturations, saturations_in_words, summed

if TYPE_CHECKING:
    from streamrx.simulation.blocks import Score, Timing

MAX_LISTED_FAILURES = 1000


@dataclass(frozen=True)
class Stop:
    """A point ends after `packets` packets, or with the very packet that is its `errors`th error."""

    packets: int
    errors: int | None

    def __post_init__(self) -> None:
        check_whole("the number of packets", self.packets, 1, 10**12)
        if self.errors is not None:
            check_whole("the number of errors", self.errors, 1, 10**12)


@dataclass
class Tally:
    """Sums over a point's first `packets` packets, in order. Its fields are stored in results files."""

    packets: int = 0
    errors: int = 0
    bit_errors: int = 0
    missed: int = 0
    channel_error: float = 0.0
    channel_error_squared: float = 0.0
    failed: list[int] = field(default_factory=list)
    llr_bytes: int | None = None
    link_bytes: int | None = None
    latency_us: float | None = None
    keeps_up: bool | None = None
    """These two are the worst of any packet."""
    rescued: int = 0
    falsely_rescued: int = 0
    """Passed as good, though wrong. They count as errors, and not as `rescued`."""
    deadlock: str | None = None
    saturations: Saturations = field(default_factory=dict)

    def reached(self, stop: Stop) -> bool:
        return self.packets >= stop.packets or (stop.errors is not None and self.errors >= stop.errors)

    def passed(self, stop: Stop) -> bool:
        """Whether this count went on after `stop` would have ended it."""
        if self.packets > stop.packets:
            return True
        if stop.errors is None or self.errors < stop.errors:
            return False
        is_listed = self.errors == len(self.failed)
        return self.errors > stop.errors or (is_listed and self.failed[-1] != self.packets - 1)

    def add(self, scores: Iterable["Score"], stop: Stop) -> None:
        for score in scores:
            if self.reached(stop):
                return
            if score.bit_errors and len(self.failed) < MAX_LISTED_FAILURES:
                self.failed.append(self.packets)
            self.packets += 1
            self.errors += score.bit_errors > 0
            self.bit_errors += score.bit_errors
            self.missed += score.missed
            self.rescued += score.rescued and not score.bit_errors
            self.falsely_rescued += score.rescued and score.bit_errors > 0
            self.channel_error += score.channel_error
            self.channel_error_squared += score.channel_error**2
            if score.saturations:
                self.saturations = summed(self.saturations, score.saturations)
            if score.timing:
                self._add_timing(score.timing)

    def _add_timing(self, timing: "Timing") -> None:
        self.latency_us = max({self.latency_us, timing.latency_us} - {None}, default=None)  # type: ignore[type-var]
        self.keeps_up = timing.keeps_up and self.keeps_up is not False
        self.deadlock = self.deadlock or timing.deadlock


class ErrorRate:
    """What one receiver made of the packets at one point of a sweep."""

    def __init__(self, point: Point, tally: Tally) -> None:
        self._point, self._tally = point, tally

    @property
    def point(self) -> Point:
        return self._point

    @property
    def mcs(self) -> int:
        return self._point.scenario.mcs

    @property
    def snr_db(self) -> float:
        return self._point.scenario.snr

    @property
    def estimator(self) -> str:
        return self._point.receiver.estimator

    @property
    def settings(self) -> dict[str, Any]:
        """All that decides the result, under the keys of `to_json`."""
        return self._point.settings()

    @property
    def packets(self) -> int:
        return self._tally.packets

    @property
    def errors(self) -> int:
        return self._tally.errors

    @property
    def failed(self) -> tuple[int, ...]:
        """The indices of the first 1000 packets that failed."""
        return tuple(self._tally.failed)

    @property
    def rescued(self) -> int:
        """The packets that were right only at a second attempt."""
        return self._tally.rescued

    @property
    def per(self) -> float:
        return self.errors / self.packets

    @property
    def ci95(self) -> tuple[float, float]:
        """The Clopper-Pearson interval of `per`."""
        from scipy.special import betaincinv

        wrong, right = self.errors, self.packets - self.errors
        return (
            float(betaincinv(wrong, right + 1, 0.025)) if wrong else 0.0,
            float(betaincinv(wrong + 1, right, 0.975)) if right else 1.0,
        )

    @property
    def ber(self) -> float:
        return self._tally.bit_errors / (8 * self._point.scenario.length * self.packets)

    @property
    def mse(self) -> float | None:
        """The last demapper's channel error over a link's mean power; None behind the front end."""
        return None if self._point.scenario.iq else self._tally.channel_error / self.packets

    @property
    def mse_ci95(self) -> tuple[float, float] | None:
        """The normal interval of `mse`, from its spread over packets."""
        if (mse := self.mse) is None or self.packets < 2:
            return None
        spread = max(0.0, self._tally.channel_error_squared / self.packets - mse**2)
        reach = 1.96 * (spread / (self.packets - 1)) ** 0.5
        return max(0.0, mse - reach), mse + reach

    @property
    def latency_us(self) -> float | None:
        """Under a model of hardware, the longest from a packet's last sample to its last bit."""
        return self._tally.latency_us

    @property
    def saturations(self) -> Saturations:
        """In fixed point, by field: how many of its numbers were saturated, and of how many."""
        return dict(self._tally.saturations)

    def to_json(self) -> dict[str, Any]:
        """The line that `streamrx simulate --json` prints."""
        settings, tally, mse_interval = self.settings, self._tally, self.mse_ci95
        return {
            **{key: settings.pop(key) for key in ("mcs", "snr_db", "estimator")},
            "packets": self.packets,
            "errors": self.errors,
            "per": self.per,
            "ci95": list(self.ci95),
            "bit_errors": tally.bit_errors,
            "ber": self.ber,
            "mse": self.mse,
            "mse_ci95": mse_interval and list(mse_interval),
            "missed": tally.missed,
            "llr_bytes": tally.llr_bytes,
            "link_bytes": tally.link_bytes,
            **({"latency_us": tally.latency_us, "keeps_up": tally.keeps_up} if settings["hardware"] else {}),
            **(
                {"saturations": {name: list(pair) for name, pair in tally.saturations.items()}}
                if settings["fixed"]
                else {}
            ),
            **({"deadlock": tally.deadlock} if tally.deadlock else {}),
            **(
                {"rescued": tally.rescued, "falsely_rescued": tally.falsely_rescued}
                if settings["rescue"]
                else {}
            ),
            **settings,
        }

    def to_record(self) -> Record:
        """A row of `streamrx simulate --csv`. It has every column, whatever the settings."""
        rare = "latency_us", "keeps_up", "rescued", "falsely_rescued"
        line, tally = self.to_json(), self._tally
        later = {key: line.pop(key) for key in LATER_KEYS} | {
            "deadlock": line.pop("deadlock", None),
            "saturated": saturations_in_words(line.pop("saturations")) if "saturations" in line else None,
        }
        usual = {key: value for key, value in line.items() if key not in rare}
        return record_of(
            usual | {key: getattr(tally, key) for key in rare} | later, ci95="per", mse_ci95="mse"
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ErrorRate) and (self._point, self._tally) == (other._point, other._tally)

    def __repr__(self) -> str:
        where = (
            f"MCS {self.mcs}, {self.snr_db:g} dB, {self.estimator}" + ", rescue" * self._point.receiver.rescue
        )
        return f"<ErrorRate {where}: {self.errors} of {self.packets}>"
