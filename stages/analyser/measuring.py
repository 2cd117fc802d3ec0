"""The standard's transmitter test on one user's frame (17.3.9.8, 19.3.18.7.4, 21.3.17.4.4, 27.3.19.4.4).

The faults are fitted first, from all tones. EVM then forgives only what that test does: the carrier's and the
clock's offset, a channel that stands still, and the phase that each symbol's pilots show.
"""

import math
from collections.abc import Sequence

import numpy as np

from streamrx.stages.analyser import limits
from streamrx.stages.analyser.fitting import (
    ChannelFit,
    adjoint,
    energy,
    equalised,
    fit_channel,
    fit_clock,
    fit_images,
    gain_and_phase,
    phase_rate,
    searched_clock,
)
from streamrx.stages.analyser.quality import Quality
from streamrx.stages.analyser.reference import clear_error, nearest, reference_for
from streamrx.stages.analyser.subject import Subject
from streamrx.stages.analyser.symbols import Recorded, Symbols
from streamrx.stages.analyser.training import strong_channels, trained_channel, training_of
from streamrx.stages.arrays import Doubles, Phasors

MOST_POINTS = 4096
"""That a frame keeps, unless one symbol has more."""
_ROUNDS = 3
_SURE = 3
"""By so many standard deviations a figure must miss a limit, to fail it."""
_VAGUEST_CLOCK, _VAGUEST_IMAGE = 25e-6, 0.03
"""A figure whose standard deviation is larger says nothing, and is left out."""
_LEAST_CYCLES = 0.2
"""The receiver's DC is told from the sender's leakage only if the two turn so far apart during the frame."""


def qualities_of(recorded: Recorded, subjects: Sequence[Subject | None]) -> list[Quality | None]:
    """For the users of one PPDU. One has none if no data symbol was heard, or with too few antennas."""
    tests: dict[int, _Test] = {}
    for place, subject in enumerate(subjects):
        if subject and len(recorded.excerpt.samples) >= subject.format.streams:
            symbols = Symbols(recorded, subject)
            others = [each for each in subjects if each and each is not subject]
            if symbols.count and (test := _Test(symbols, subject, others, recorded.removes_dc)).has_signal:
                tests[place] = test
    # In OFDMA a user's image falls on another's tones, so it shows only once all their points are known.
    is_unmixed = all(each.is_unmixed and not each.subject.is_answer for each in tests.values())
    if len(tests) > 1 and is_unmixed and len({each.sent.shape[1:] for each in tests.values()}) == 1:
        for test in tests.values():
            test.fit_faults(list(tests.values()))
    return [tests[place].quality() if place in tests else None for place in range(len(subjects))]


def _decibels(power: Doubles | float) -> Doubles:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-15)))


class _Test:
    """Arrays are (tones, antennas or streams, rows). The data tones come first, and the training's rows."""

    def __init__(
        self, symbols: Symbols, subject: Subject, others: Sequence[Subject], removes_dc: bool
    ) -> None:
        self.symbols, self.subject, self.others = symbols, subject, others
        self.format = format = subject.format
        self.training = training = training_of(format)
        self.tones, self.times = training.tones, symbols.times
        self.first = len(format.training.ends)
        """The first data symbol's row."""
        self.sharers = [each.format for each in others if each.format.data_tones[0] == self.tones[0]]
        self.sent = np.zeros((len(self.tones), format.space_time_streams, len(self.times)), np.complex128)
        self.sent[..., : self.first] = training.sent
        self.sent[format.tones :, :, self.first :] = format.pilots_of(range(symbols.count)).T
        is_short = symbols.count < 4 * format.space_time_streams
        self.prior_weights = np.where(is_short & ~training.is_sent, 1, 1e-6)
        self.is_unmixed = not (subject.is_beamformed or self.sharers)
        """Whether each stream is taken to have a transmit chain of its own."""
        self.removes_dc, self.is_referred = removes_dc, False
        self.kept_noise = 1.0
        """The share that is left by nulls which were fitted to it."""
        self.cfo_hz, self.clock = 0.0, 0.0
        self.dc: Phasors | float = 0.0
        self.images = np.zeros(format.space_time_streams, np.complex128)
        self._receive()
        self.has_signal = bool(energy(self.prior).sum() > 0)
        if self.has_signal:
            self._synchronise()
            self.phases = self._pilot_phases(self.prior)
            self._refer(self._equalised(self.prior, self.phases), may_encode=True)
            self.fit_faults([self])

    def quality(self) -> Quality:
        subject, data = self.subject, slice(self.format.tones)
        errors = self._errors()
        power = energy(errors)
        evm_db, evm_limit = float(_decibels(power.mean())), limits.evm_limit_db(subject)
        by_training = self._equalised(self.prior, self._pilot_phases(self.prior)) - self.reference

        # Wrong decisions agree with any fault, and leave only the pilots to go by.
        is_sure = self.is_encoded or power.mean() < clear_error(self.format.bits_per_point)
        pilots_share = len(self.format.plan.pilot_tones) / len(self.tones)
        clock_sigma = math.sqrt(self.clock_variance / (1 if is_sure else pilots_share))
        clock_ppm = 1e6 * self.clock if clock_sigma < _VAGUEST_CLOCK else None
        cfo_hz = subject.cfo_hz + self.cfo_hz
        carrier_ppm = 1e6 * cfo_hz / subject.frequency_hz if subject.frequency_hz else None
        imbalances = tuple(map(gain_and_phase, self.images)) if self.shows_images and is_sure else ()
        gain_db, phase_deg = imbalances[int(np.argmax(np.abs(self.images)))] if imbalances else (None, None)
        leakage, leakage_floor = self._leakage()
        strength = energy(self.fit.channel[data]).sum(axis=(1, 2))
        deviation, excess = limits.flatness_of(self.format, self.tones[data], strength)
        doubt_db = 8.686 * np.sqrt(self.noise / (2 * len(self.times) * strength + 1e-60))

        tolerance = limits.tolerance_ppm(subject)
        is_whole = not (self.others or subject.is_answer or subject.is_beamformed)
        fails = {
            "evm": None if evm_limit is None or not (is_sure or evm_db > evm_limit) else evm_db > evm_limit,
            "carrier": None if carrier_ppm is None or subject.is_answer else abs(carrier_ppm) > tolerance,
            "clock": None if clock_ppm is None else abs(clock_ppm) - 1e6 * _SURE * clock_sigma > tolerance,
            "leakage": None
            if leakage is None
            else math.sqrt(leakage) - _SURE * math.sqrt(leakage_floor / 2)
            > 10 ** (limits.leakage_limit_db(self.format) / 20),
            "flatness": bool((excess > _SURE * doubt_db).any()) if is_whole else None,
        }
        kept = np.linspace(0, len(errors) - 1, np.clip(MOST_POINTS // errors[0].size, 1, len(errors)))
        return Quality(
            evm_db=evm_db,
            clock_ppm=clock_ppm,
            iq_gain_db=gain_db,
            iq_phase_deg=phase_deg,
            leakage_db=None if leakage is None else float(_decibels(leakage)),
            flatness_db=float(np.abs(deviation).max()),
            failed_limits=tuple(name for name, has_failed in fails.items() if has_failed),
            passed_limits=tuple(name for name, has_failed in fails.items() if has_failed is False),
            tones=self.tones[data].astype(np.int32),
            evm_by_tone_db=_decibels(power.mean(axis=(0, 1))).astype(np.float32),
            evm_by_symbol_db=_decibels(power.mean(axis=(1, 2))).astype(np.float32),
            evm_by_stream_db=tuple(_decibels(power.mean(axis=(0, 2))).tolist()),
            points=(self.reference + errors)[kept.astype(int)].astype(np.complex64),
            evm_reference="encoded" if self.is_encoded else "decisions",
            evm_training_db=float(_decibels(energy(by_training).mean())),
            evm_limit_db=evm_limit,
            carrier_hz=cfo_hz,
            carrier_ppm=carrier_ppm,
            clock_sigma_ppm=None if clock_ppm is None else 1e6 * clock_sigma,
            imbalances=imbalances,
            flatness_by_tone_db=deviation.astype(np.float32),
        )

    def _receive(self) -> None:
        """Take the spectra anew, with all that is known of the carrier and the clock."""
        spectra = self.symbols.spectra(np.r_[self.tones, 0], self.cfo_hz, self.clock).T
        spectra[:-1, :, : self.first] *= self.training.is_sent[:, None, None]
        self.raw, self.dc_shape = spectra[:, :-1], spectra[:, -1:]
        """With the carrier's own bin as a last tone."""
        self._clean()

    def _clean(self) -> None:
        cleaned = self.raw - self.dc * self.dc_shape
        self.received, self.centre = cleaned[:-1], cleaned[-1]
        if self.sharers:
            self._null_sharers()
        self.prior = trained_channel(self.training, self.received[..., : self.first])

    def _null_sharers(self) -> None:
        """Project out the streams of the other users on its tones, if antennas are to spare."""
        snr = 10 ** (self.subject.snr_db / 10)
        others = strong_channels(self.format, self.sharers, self.received[..., : self.first], snr)
        antennas, streams = others.shape[1:]
        if not 0 < streams <= antennas - self.format.streams:
            return
        if self.is_referred and self.symbols.count >= 4 * antennas:
            # Its own fit leaves little but them, and shows their directions better than the training does.
            residual = self._fitted(self.sent, self.phases)[1]
            others = np.linalg.eigh(residual @ adjoint(residual))[1][..., -streams:]
            self.kept_noise = 1 - streams / (len(self.times) - self.format.space_time_streams)
        own = slice(None if self.format.training.shared_tones is None else self.format.tones)
        self.received[own] -= (others @ np.linalg.pinv(others) @ self.received)[own]

    def _matched_pilots(self, channel: Phasors) -> Phasors:
        pilots = slice(self.format.tones, None)
        return np.asarray((self.received[pilots] * (channel[pilots] @ self.sent[pilots]).conj()).sum(axis=1))

    def _pilot_phases(self, channel: Phasors) -> Doubles:
        """By row. The training is taken as it came."""
        phases: Doubles = np.angle(self._matched_pilots(channel).sum(axis=0))
        phases[: self.first] = 0
        return phases

    def _equalised(self, channel: Phasors, phases: Doubles) -> Phasors:
        data = slice(self.format.tones)
        turned = self.received[data, :, self.first :] * np.exp(-1j * phases[self.first :])
        return equalised(self.format, channel[data], turned)

    def _synchronise(self) -> None:
        """From the pilots alone, well enough to decide on points."""
        matched, pilots = self._matched_pilots(self.prior), self.tones[self.format.tones :]
        self.clock = searched_clock(matched[:, self.first :], pilots, self.times[self.first :])
        turned = (matched * np.exp(-2j * np.pi * self.clock * np.outer(pilots, self.times))).sum(axis=0)
        self.cfo_hz = phase_rate(np.angle(turned), self.times) * self.format.plan.spacing_hz
        self._receive()

    def fit_faults(self, senders_users: Sequence["_Test"]) -> None:
        """Each fault disturbs the others' fits, so all are repeated."""
        for turn in range(_ROUNDS):
            mirrored = self._mirrored(senders_users)
            distorted = self.sent + self.images[:, None] * mirrored
            self.fit, residual = self._fitted(distorted, self.phases)
            expected = self.fit.channel @ distorted
            along = (residual * expected.conj()).sum(axis=(0, 1))
            self.phases += np.angle(along + energy(expected).sum(axis=(0, 1)))
            self.fit, residual = self._fitted(distorted, self.phases)
            self.noise = float(energy(residual).sum() / (self.fit.freedom.sum() * residual.shape[1]))

            images, variances = fit_images(residual, self.fit, distorted, mirrored)
            is_clear = self.noise * variances.max() < _VAGUEST_IMAGE**2
            self.shows_images = bool(self.is_unmixed and mirrored.any() and is_clear)
            self.images = (self.images + images) * self.shows_images
            clock, variance = fit_clock(residual, expected, self.tones, self.times)
            self.clock_variance = self.noise * variance
            if self.removes_dc:
                self._fit_dc(residual)
            self._follow(clock * (self.clock_variance < (10 * _VAGUEST_CLOCK) ** 2), anew=turn == 0)
            if turn == 0 or not self.is_encoded:
                self._refer(self._equalised(self.fit.channel, self.phases), may_encode=turn == 0)

    def _follow(self, clock: float, anew: bool) -> None:
        """Take out that much more of the clock, and the carrier offset that the phases show."""
        rate = phase_rate(self.phases, self.times)
        self.clock, self.cfo_hz = self.clock + clock, self.cfo_hz + rate * self.format.plan.spacing_hz
        self.phases -= 2 * np.pi * rate * self.times
        if anew:
            self._receive()
            return
        turns = np.exp(-2j * np.pi * np.outer(np.r_[self.tones, 0] * clock + rate, self.times))[:, None]
        self.raw, self.dc_shape = self.raw * turns, self.dc_shape * turns
        self._clean()

    def _refer(self, points: Phasors, may_encode: bool) -> None:
        self.is_referred = True
        if may_encode:
            self.reference, self.is_encoded = reference_for(self.subject, points)
        else:
            self.reference = nearest(points, self.format.bits_per_point)
        streams = self.reference
        if code := self.format.space_time_code:
            pairs = streams.reshape(len(streams) // 2, -1, streams.shape[2]).astype(np.complex64)
            streams = code.sent(pairs).reshape(len(streams), -1, streams.shape[2]).astype(np.complex128)
        self.sent[: self.format.tones, :, self.first :] = streams.T

    def _mirrored(self, users: Sequence["_Test"]) -> Phasors:
        """What an imbalance adds to each tone: the conjugate of the opposite one, as it was on the air."""
        plan = self.format.plan
        grid = np.zeros((plan.fft_size, *self.sent.shape[1:]), np.complex128)
        for user in users:
            grid[user.tones] = user.sent
        mirrored = grid[-self.tones].conj()
        if plan.rotation is not None:
            mirrored /= (plan.rotation[self.tones] * plan.rotation[-self.tones])[:, None, None]
        return mirrored

    def _fitted(self, sent: Phasors, phases: Doubles) -> tuple[ChannelFit, Phasors]:
        turned = self.received * np.exp(-1j * phases)
        fit = fit_channel(turned, sent, self.prior, self.prior_weights)
        return fit, turned - fit.channel @ sent

    def _fit_dc(self, residual: Phasors) -> None:
        """The receiver's DC turns against the carrier, where the sender's leakage stands still."""
        subject, turns = self.subject, np.exp(-1j * self.phases)
        apart = (subject.offset_hz + subject.cfo_hz + self.cfo_hz) / self.format.plan.spacing_hz
        if abs(apart) * np.ptp(self.times) < _LEAST_CYCLES:
            return
        shape, centre = self.dc_shape * turns, self.centre * turns
        shape[-1] -= shape[-1].mean()
        shape[:-1] -= shape[:-1] @ self.fit.solver @ self.sent
        strength = energy(shape).sum() + 1e-60
        dc = (
            self.dc
            + (np.concatenate([residual, centre[None]]) * shape.conj()).sum(axis=(0, 2))[:, None] / strength
        )
        self.dc = dc * (energy(dc) > _SURE**2 * self.noise / strength)

    def _errors(self) -> Phasors:
        """(symbols, streams, tones), made up for the noise that the fit takes."""
        phases = self._pilot_phases(self._fitted(self.sent, self.phases)[0].channel)
        phases[: self.first] = self.phases[: self.first]
        fit, residual = self._fitted(self.sent, phases)
        data = slice(self.format.tones)
        whole = (residual / np.sqrt(self.kept_noise * fit.freedom[:, None]))[data, :, self.first :]
        return equalised(self.format, fit.channel[data], whole)

    def _leakage(self) -> tuple[float | None, float]:
        """The carrier's power over the frame's, and what noise alone would give."""
        if self.subject.is_answer and self.others:
            return None, 0.0
        everywhere = np.concatenate(
            [np.r_[e.format.data_tones, e.format.plan.pilot_tones] for e in self.others] or [self.tones]
        )
        used = (
            self.symbols.spectra(np.union1d(everywhere, self.tones))[:, :-1]
            if self.others
            else self.received.T
        )
        carrier = float(energy((self.centre * np.exp(-1j * self.phases)).mean(axis=1)).sum())
        total = energy(used[self.first :]).sum() / self.symbols.count + carrier + 1e-60
        return float(carrier / total), float(self.noise * len(self.centre) / len(self.times) / total)
