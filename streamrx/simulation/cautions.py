"""Warnings, before a sweep, that its figures may not mean what its user takes them to."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamrx.config.cautions import cautions
from streamrx.config.link import Scenario
from streamrx.errors import legible
from streamrx.simulation.point import Point
from streamrx.simulation.receiving import slowest_run_of
from streamrx.traffic.air import draw_channel

_DRAWS = 16
_LOUD_DB, _BELOW_NOISE_DB = -35.0, -10.0
"""Late echoes matter from this share of the signal, or from this share of the noise."""

_logger = logging.getLogger(__name__)


def warn_about(points: Sequence[Point], highest_snr_db: float | None = None) -> None:
    """Each thing once. `highest_snr_db` is for points whose SNR is yet to be found."""
    of_chips = (
        line for receiver in dict.fromkeys(point.receiver for point in points) for line in cautions(receiver)
    )
    for line in dict.fromkeys(
        [*of_chips, *_unpriced(points), *_timed_alone(points), *_late_echoes(points, highest_snr_db)]
    ):
        _logger.warning(legible(line))


def _unpriced(points: Sequence[Point]) -> Iterator[str]:
    kinds = {
        (each.hardware, each.demapper, each.decoder, point.scenario.format): point
        for point in points
        if (each := point.receiver).hardware
    }
    if kinds:
        from streamrx.timing.chip_verdict import unpriced_in_words

        yield from filter(None, (unpriced_in_words(slowest_run_of(point)) for point in kinds.values()))


def _timed_alone(points: Sequence[Point]) -> Iterator[str]:
    if any(point.receiver.hardware and len(point.scenario.ppdu.users) > 1 for point in points):
        yield "The times are those of a station's chip, which decodes one user. profile times them all."


def _late_echoes(points: Sequence[Point], highest_snr_db: float | None) -> Iterator[str]:
    """On tones, a symbol never spills into the next."""
    loudest: dict[tuple[str, int, int], Scenario] = {}
    for scenario in sorted(
        (point.scenario for point in points if not point.scenario.iq), key=lambda each: each.snr
    ):
        loudest[scenario.channel, scenario.ppdu.guard, scenario.bandwidth] = scenario
    for scenario in loudest.values():
        guard, still = scenario.ppdu.guard, replace(scenario, doppler_hz=0)
        late = np.mean(
            [draw_channel(still, n, np.random.default_rng(n)).share_after(guard) for n in range(_DRAWS)]
        )
        snr_db = scenario.snr if highest_snr_db is None else highest_snr_db
        if late and (late_db := 10 * math.log10(late)) > min(_LOUD_DB, _BELOW_NOISE_DB - snr_db):
            yield (
                f"In the channel {scenario.channel}, echoes with {late_db:.0f} dB of the power outlast the "
                f"guard interval of {1e3 * guard / scenario.bandwidth:g} ns. "
                "Only --iq counts the errors that they cause."
            )
