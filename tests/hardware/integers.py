"""docs/fixed-point.md in whole numbers, by brute force. It uses nothing of streamrx, only test vectors."""

import json
import math
from itertools import product

import numpy as np

POWERS = {1: 1, 2: 2, 4: 10, 6: 42, 8: 170, 10: 682}
REGISTERS = np.arange(64)[:, None] | np.arange(2) << 6
"""By state and input."""
SIGNS = np.array(
    [[[(int(each) & g).bit_count() % 2 * 2 - 1 for g in (0o133, 0o171)] for each in row] for row in REGISTERS]
)


def divided(numerator, denominator):
    """To the nearest, and a tie to the even."""
    quotient, twice_the_rest = numerator // denominator, 2 * (numerator % denominator)
    return quotient + ((twice_the_rest > denominator) | (twice_the_rest == denominator) & (quotient % 2 == 1))


def rescaled(words, fraction, new_fraction):
    return (
        words << new_fraction - fraction
        if new_fraction >= fraction
        else divided(words, 1 << fraction - new_fraction)
    )


def times(a, b):
    """Of complex numbers, whose two parts are the last axis."""
    return np.stack(
        [a[..., 0] * b[..., 0] - a[..., 1] * b[..., 1], a[..., 0] * b[..., 1] + a[..., 1] * b[..., 0]], -1
    )


class Frame:
    def __init__(self, folder):
        self.folder, self.about = folder, json.loads((folder / "description.json").read_text())
        self.n = {field: fraction for field, (_, fraction) in self.about["formats"].items()}
        self.facts, self.bits = self.arrays("frame"), self.about["bits"]
        self.unit, self.depth = round(2**16 / POWERS[self.bits] ** 0.5), (self.bits + 1) // 2
        self.saturations = dict.fromkeys(self.n, 0)

    def arrays(self, actor):
        with np.load(self.folder / f"{actor}.npz") as arrays:
            return {name: array.astype(np.int64) for name, array in arrays.items()}

    def word(self, field, words, fraction):
        top, exact = 1 << sum(self.about["formats"][field]) - 1, rescaled(words, fraction, self.n[field])
        saturated = np.clip(exact, 1 if field == "noise" else -top, top - 1)
        self.saturations[field] += int((saturated != exact).sum())
        return saturated

    def llr_word(self, words, fraction):
        return self.word("llr", np.clip(words, -64 << fraction, 64 << fraction), fraction)

    def inverse_root(self, words, field):
        return np.vectorize(lambda word: math.isqrt((1 << 32 + self.n[field]) // int(word)))(words)

    def moments(self, llr):
        """Each point's mean (streams, tones, 2) and mean square, with 16 fractional bits."""
        sureness = np.rint(np.tanh(rescaled(llr, self.n["llr"], 8) / 512) * 2**16).astype(np.int64)
        means, square = [], 0
        for axis in (sureness[:, : self.depth], sureness[:, self.depth :]):
            mean = 0 * sureness[:, 0]
            for d in range(axis.shape[1]):
                square = square + (4**d << 16) - (mean << d + 1)
                mean = rescaled(axis[:, -1 - d] * ((1 << d + 16) - mean), 32, 16)
            means.append(mean)
        return np.stack(means, -1), square

    def turned(self, channel, common):
        factor = np.exp(common[1] / 2 ** self.n["common"] @ [1, 1j])
        factor = np.rint(np.stack([factor.real, factor.imag], -1) * 2**16).astype(np.int64)
        return self.word("channel", times(channel, factor[:, None, None]), self.n["channel"] + 16)

    def assumed_noise(self, noise, scale, variance, prior):
        n, power = self.n, POWERS[self.bits]
        fraction = max(n["noise"] + n["scale"], n["variance"] + 16)
        total = rescaled(noise * scale * power, n["noise"] + n["scale"], fraction)
        total = total + rescaled((variance * self.moments(prior)[1]).sum(1), n["variance"] + 16, fraction)
        return self.word("noise", divided(total, power << fraction - n["noise"]), n["noise"])

    def max_log(self, received, channel, noise, prior):
        weight, streams = self.inverse_root(noise, "noise"), len(prior)
        y = rescaled(received * weight[..., None], self.n["received"] + 16, 10)
        g = channel * rescaled(weight * self.unit, 32, 16)[:, None, :, None]
        g, prior = rescaled(g, self.n["channel"] + 16, 10), rescaled(prior, self.n["llr"], 20)
        labels = np.array(list(product((0, 1), repeat=streams * self.bits))).reshape(-1, streams, self.bits)

        def level(gray):
            binary = np.bitwise_xor.accumulate(gray, axis=-1)
            return 2 * binary @ (1 << np.arange(gray.shape[-1])[::-1]) - (1 << gray.shape[-1]) + 1

        x = np.stack([level(labels[..., : self.depth]), level(labels[..., self.depth :])], -1)
        misses = y - times(g, x[:, None, :, None]).sum(2)
        scores = np.einsum("hsb,sbt->ht", labels, prior) - (misses**2).sum((1, 3))
        ones, zeros = (
            np.where(labels[..., None] == bit, scores[:, None, None], -(2**62)).max(0) for bit in (1, 0)
        )
        return self.llr_word(ones - zeros - prior, 20)

    def report(self, prior, extrinsic, received, scale):
        mean, square = self.moments(prior + extrinsic if self.about["a_posteriori"] else extrinsic)
        spread, n = np.maximum((square << 16) - (mean**2).sum(-1), 0), self.n
        mean = self.word("soft", mean * self.unit, 32)
        variance = self.word("soft", divided(spread, POWERS[self.bits] << 32 - n["soft"]), n["soft"])
        worst = np.maximum(scale.max(0), 1 << n["scale"])
        share = np.where(worst < 8 << n["scale"], self.inverse_root(worst, "scale"), 0)
        return {
            "mean": rescaled(mean * share[:, None], 16, 0),
            "variance": rescaled(variance * share**2, 32, 0),
            "received": rescaled(received * share[:, None], 16, 0),
        }

    def in_code_order(self, llr):
        ordered = np.zeros(self.about["width"], np.int64)
        np.add.at(ordered, self.facts["order"], self.facts["order_signs"] * llr)
        return ordered

    def on_the_air(self, ordered, symbol):
        if symbol == self.about["last_symbol"]:
            ordered[self.about["last_share"] :] = 0
        return self.facts["order_signs"] * ordered[self.facts["order"]]


class Trellis:
    """One decoder of the convolutional code."""

    ZERO = np.array([0] + [-16384] * 63)

    def __init__(self, frame):
        self.frame, self.alphas = frame, [self.ZERO] * frame.about["encoders"]

    def decode(self, symbol, llr, edge):
        frame, n, nexts = self.frame, self.frame.n, REGISTERS >> 1
        halves = rescaled(np.clip(frame.in_code_order(llr), -64 << n["llr"], 64 << n["llr"]), n["llr"], 2)
        halves = halves.reshape(len(self.alphas), -1, 2)
        betas, found = (np.sign(edge) * (abs(edge) * 8 >> n["edge"])).reshape(-1, 64), 0 * halves
        tail_end = frame.about["tail_end"] - symbol * halves.shape[1]
        for encoder, steps in enumerate(halves):
            alphas = [self.alphas[encoder]]
            for step, half in enumerate(steps):
                after = np.full(64, -(2**40))
                np.maximum.at(after, nexts, alphas[-1][:, None] + SIGNS @ half)
                alphas.append(self.ZERO if step + 1 == tail_end else after)
            self.alphas[encoder], beta = alphas[-1], betas[encoder]
            for step, half in reversed(list(enumerate(steps))):
                onward = (self.ZERO if step + 1 == tail_end else beta)[nexts] + SIGNS @ half
                paths, beta = alphas[step][:, None] + onward, onward.max(1)
                for bit, signs in enumerate(np.moveaxis(SIGNS, -1, 0)):
                    found[encoder, step, bit] = (
                        paths[signs > 0].max() - paths[signs < 0].max() - 2 * half[bit]
                    )
            betas[encoder] = beta - beta.max()
        scale, echo = (round(32 * frame.about["algorithms"][name]) for name in ("scale", "echo"))
        return frame.llr_word(
            frame.on_the_air((scale * found + 2 * echo * halves).ravel(), symbol), 8
        ), betas.ravel()


def layered(frame, llr):
    """A whole frame's extrinsic LLRs (symbols, streams, bits, tones), and each codeword's iterations."""
    size, n, base = frame.about["codeword_bits"], frame.n["llr"], frame.facts["parity_checks"]
    z, sent = size // 24, np.concatenate(list(map(frame.in_code_order, llr)))
    rows = [np.array([z * c + (np.arange(z) + row[c]) % z for c in np.flatnonzero(row >= 0)]) for row in base]
    k, found, ran = size - len(base) * z, 0 * sent, []

    def box_plus(a, b):
        def softening(x):
            return np.maximum(np.maximum(21 - (3 * x >> 3), 12 - (x >> 3)), 0)

        return np.maximum(np.minimum(a, b) - softening(abs(a - b)) + softening(a + b), 0)

    def holds():
        return all(beliefs[row].all() and not ((beliefs[row] < 0).sum(0) % 2).any() for row in rows)

    for start, information, parity, repeated in frame.facts["codewords"]:
        places = np.resize(np.r_[:information, k : k + parity], information + parity + repeated)
        own, word = slice(start, start + len(places)), np.zeros(size, np.int64)
        word[information:k] = -64 << n
        np.add.at(word, places, sent[own])
        first = divided(-128 * np.clip(word, -64 << n, 64 << n), 5 << n)
        beliefs, messages, done = first.copy(), [0 * row for row in rows], 0
        while not holds() and done < frame.about["algorithms"]["ldpc_iterations"]:
            done += 1
            for row, message in zip(rows, messages, strict=True):
                told = beliefs[row] - message
                least, second, third = np.minimum(np.sort(abs(told), axis=0)[:3], 2048)
                sizes = np.where(
                    abs(told) == least, box_plus(second, third), box_plus(least, box_plus(second, third))
                )
                message[:] = np.where(((told < 0).sum(0) + (told < 0)) % 2, -sizes, sizes)
                beliefs[row] = told + message
        extrinsic = np.where(beliefs < 0, 2048, -2048) if holds() else first - beliefs
        found[own] = (extrinsic[places] << n) + (word[places] - sent[own] << 5)
        ran.append(done)
    by_symbol = [frame.on_the_air(each, symbol) for symbol, each in enumerate(found.reshape(len(llr), -1))]
    return frame.llr_word(np.array(by_symbol), n + 5), ran
