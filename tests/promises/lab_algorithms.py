"""A user's algorithms, written against release 0.1.0. Stored files name this module and its classes.

They assert what they were told to expect, since in a worker nothing else can look.
"""

from fractions import Fraction

import numpy as np

from streamrx.extend import Decoder, Demapper, Estimate, Estimator, Feedback, Setting, constellation

STATES = 64
IMPOSSIBLE = -1e9


class Tracker(Estimator):
    """Least mean squares on the last decoder's a posteriori symbols."""

    a_posteriori = True

    @classmethod
    def feeding_stages(cls, iterations):
        return range(2 * iterations - 1, 2 * iterations)

    def __init__(self, preamble, setting):
        super().__init__(preamble=preamble, setting=setting)
        self.channel, self.variance, self.noise = preamble
        antennas, streams, cells = preamble.channel.shape
        assert (streams, cells) == (setting.mode.streams, len(setting.smoothing) * setting.mode.tones)
        assert preamble.variance.shape == (antennas, streams, cells)
        assert preamble.noise.shape == (antennas, cells)

    def update(self, feedback):
        for row in feedback:
            stage, symbol, received, mean, variance = row
            assert stage == row.stage
            assert 0 <= symbol == row.symbol < self.setting.symbols
            assert row.received.shape == self.preamble.noise.shape
            assert row.mean.shape == row.variance.shape == self.channel.shape[1:]
            self.learn(Feedback(stage, symbol, received, mean, variance))

    def learn(self, row):
        error = row.received - (self.channel * row.mean).sum(axis=1)
        trust = np.clip(1 - row.variance, 0, 1)
        self.channel = self.channel + 0.05 * error[:, None] * trust * np.conj(row.mean)

    def estimate(self, symbol):
        assert 0 <= symbol < self.setting.symbols
        return Estimate(self.channel, self.variance, self.noise)


class DecoderFed(Tracker):
    """The same on every decoder's extrinsic symbols, with a setting of its own making."""

    a_posteriori = False

    @classmethod
    def feeding_stages(cls, iterations):
        return list(range(1, 2 * iterations, 2))

    def __init__(self, preamble, setting):
        known = setting.mode, setting.symbols, setting.iterations, setting.smoothing
        super().__init__(preamble, Setting(*known, 2 * setting.threshold, setting.doppler_hz))

    def learn(self, row):
        assert row.stage % 2 == 1
        super().learn(row._replace(variance=row.variance / 2))


class Inverted(Estimator):
    """Loses every frame, however clean."""

    @classmethod
    def feeding_stages(cls, iterations):
        return []

    def update(self, feedback):
        assert not feedback

    def estimate(self, symbol):
        channel, variance, noise = self.preamble
        return Estimate(channel=-channel, variance=variance, noise=noise)


class Diarist(Estimator):
    """Keeps the default feeding, and notes all that it is given."""

    diary = None

    def __init__(self, preamble, setting):
        super().__init__(preamble, setting)
        self.updates = []
        self.diary.append(self)

    def update(self, feedback):
        self.updates.append([Feedback(*row) for row in feedback])

    def estimate(self, symbol):
        return self.preamble


class ConfidentDiarist(Diarist):
    a_posteriori = True


class Broken(Diarist):
    def __init__(self, preamble, setting):
        raise ZeroDivisionError("my mistake")


class ZeroForcing(Demapper):
    def __init__(self, mode):
        super().__init__(mode=mode)
        check_mode(self.mode)
        self.points = constellation(mode.bits_per_point)
        places = np.arange(mode.bits_per_point)[::-1, None]
        self.is_one = (np.arange(len(self.points)) >> places & 1).astype(bool)

    def demap(self, received, channel, noise, prior):
        assert received.shape == noise.shape
        assert prior.shape == (self.mode.streams, self.mode.bits_per_point, received.shape[1])
        inverse = np.linalg.pinv(channel.transpose(2, 0, 1))
        symbols = np.einsum("csa,ac->sc", inverse, received)
        spread = np.einsum("csa,ac->sc", abs(inverse) ** 2, noise)
        metric = -(abs(symbols[..., None] - self.points) ** 2) / spread[..., None]
        return np.stack([metric[..., one].max(-1) - metric[..., ~one].max(-1) for one in self.is_one], axis=1)


def check_mode(mode):
    """Everything that a mode had, documented or not, against the standard's tables."""
    edge = 28 if mode.ht else 26
    assert list(mode.data_tones) == [k for k in range(-edge, edge + 1) if abs(k) not in (0, 7, 21)]
    assert mode.tones == len(mode.data_tones)
    assert mode.coded_bits == mode.tones * mode.streams * mode.bits_per_point
    assert isinstance(mode.code_rate, Fraction)
    assert mode.data_bits == mode.coded_bits * mode.code_rate
    assert mode.symbol_count(100) == mode.symbol_count(length=100) == -(-822 // mode.data_bits)
    assert {mode: "a key"}[mode] == "a key"
    if mode.ht:
        assert mode.streams == mode.index // 8 + 1
        assert mode.training_symbols == (1, 2, 4, 4)[mode.streams - 1]
        assert (mode.max_length, mode.preamble_samples) == (65535, 640 + 80 * mode.training_symbols)
    else:
        assert mode.data_bits == 4 * mode.index
        assert (mode.max_length, mode.preamble_samples, mode.training_symbols) == (4095, 400, 0)


# A branch is the encoder's seven bits, the newest on top. Its low six are the state it leaves.
BRANCHES = np.arange(2 * STATES)
LEAVES, ENTERS = BRANCHES % STATES, BRANCHES // 2
OUTPUTS = np.array([np.bitwise_count(BRANCHES & generator) & 1 for generator in (0o133, 0o171)], bool)


def starting_metrics(lanes):
    return np.tile(np.where(np.arange(STATES), IMPOSSIBLE, 0), (lanes, 1))


def max_log(llr, forward, backward, tail_ends):
    """Each branch's metric (lanes, steps, branches), and the states' at the far and the near end."""
    lanes, steps, _ = llr.shape
    gains = llr.astype(float) @ OUTPUTS
    gains[np.arange(steps) >= tail_ends[:, None]] = 0
    gains[np.arange(1, steps + 1) == tail_ends[:, None]] += np.where(ENTERS, IMPOSSIBLE, 0)
    totals = np.empty_like(gains)
    for step in range(steps):
        totals[:, step] = forward[:, LEAVES] + gains[:, step]
        forward = totals[:, step].reshape(lanes, STATES, 2).max(2)
    for step in reversed(range(steps)):
        ahead = backward[:, ENTERS]
        totals[:, step] += ahead
        backward = (ahead + gains[:, step]).reshape(lanes, 2, STATES).max(1)
    return totals, forward - forward.max(1, keepdims=True), backward - backward.max(1, keepdims=True)


def contrast(totals, is_one):
    return totals[..., is_one].max(-1) - totals[..., ~is_one].max(-1)


class MaxLog(Decoder):
    """Leaves the decisions to the base class."""

    def __init__(self, lanes):
        super().__init__(lanes=lanes)
        self.forward = starting_metrics(self.lanes)

    def decode(self, llr, backward, tail_ends):
        assert (backward.shape, tail_ends.shape) == ((self.lanes, STATES), (self.lanes,))
        assert tail_ends.min() >= 1
        totals, self.forward, edge = max_log(llr, self.forward, backward, tail_ends)
        posterior = np.stack([contrast(totals, is_one) for is_one in OUTPUTS], axis=-1)
        return np.clip(posterior - llr, -30, 30), edge


class Deciding(MaxLog):
    def decide(self, llr):
        totals, _, _ = max_log(llr[None], starting_metrics(1), np.zeros((1, STATES)), np.array([len(llr)]))
        return contrast(totals[0], BRANCHES >= STATES) > 0


class Vandal(MaxLog):
    """Decides one bit of the PSDU's first byte wrongly."""

    def decide(self, llr):
        bits = np.array(super().decide(llr))
        bits[16] ^= 1
        return bits
