"""The EXIT chart (the paper's Fig. 8): transfer curves for Gaussian priors, and measured trajectories."""

import numpy as np
from numpy.typing import NDArray

from streamrx.drawing.style import new_figure
from streamrx.reproduction.bench import Bench, batches, setup
from streamrx.reproduction.claims import Claim, Findings
from streamrx.reproduction.style import look_of
from streamrx.simulation.curves import Measured
from streamrx.simulation.packets import Packet
from streamrx.simulation.point import Point
from streamrx.simulation.receiving import batch_of, design_for, receive, true_channel
from streamrx.stages.arrays import Bits, Floats
from streamrx.stages.codes.bcc.decoder import Decoder
from streamrx.stages.codes.bcc.trellis import STATES
from streamrx.stages.codes.bits import convolve
from streamrx.stages.llr import LLR_LIMIT

_SNR_DB = 14
_ITERATIONS = 10
_DEVIATIONS = (0, 0.5, 0.9, 1.3, 1.6, 1.8, 2, 2.2, 2.4, 2.7, 3, 3.5, 4.2, 5.5, 9)
_BINS_A_NAT = 2
_LANES = 8
_SHOWN = ("perfect", "punctured", "song", "preamble")


def mutual_information(llr: Floats, bits: Bits) -> float:
    """In bits, from histograms, so that it does not take the LLRs' own word for their reliability."""
    bins = int(2 * LLR_LIMIT * _BINS_A_NAT) + 1
    places = ((np.clip(llr, -LLR_LIMIT, LLR_LIMIT) + LLR_LIMIT) * _BINS_A_NAT).astype(np.intp)
    joint = np.bincount((2 * places + bits).ravel(), minlength=2 * bins).reshape(bins, 2) / bits.size
    independent = np.outer(joint.sum(1), joint.sum(0))
    seen = joint > 0
    return float((joint[seen] * np.log2(joint[seen] / independent[seen])).sum())


def gaussian_llrs(bits: Bits, deviation: float, rng: np.random.Generator) -> Floats:
    """ten Brink's model: the mean is half the variance."""
    noise = rng.standard_normal(bits.shape, np.float32)
    return np.asarray(deviation**2 * (bits - np.float32(0.5)) + deviation * noise, np.float32)


def exit_chart(bench: Bench) -> Findings:
    points = {name: setup(name, _SNR_DB, as_paper=True, iterations=_ITERATIONS) for name in _SHOWN}
    rng, packets = np.random.default_rng(0), bench.effort.packets
    demapper: list[NDArray[np.float64]] = []
    trajectories: dict[str, list[list[float]]] = {name: [] for name in points}
    for _, batch in batches(points["perfect"], packets, _LANES):
        # The last symbol holds the tail and the pad, which are unlike the rest.
        bits = np.concatenate([packet.bits for packet in batch if packet.bits is not None], axis=-1)[:-1]
        demapper.append(_demapper_transfer(points["perfect"], batch, bits, rng))
        for name, point in points.items():
            llr = receive(point, batch, tapped=True).llr
            assert llr is not None
            trajectories[name].append([mutual_information(stage[:-1], bits) for stage in llr])
        bench.on_progress()

    figure, panels = new_figure(2, width=10.5, height=4.8)
    decoder = _decoder_transfer(points["perfect"], min(packets, 64), rng)
    final = {name: np.array(each)[:, -2] for name, each in trajectories.items()}
    for panel in panels:
        panel.plot(*np.mean(demapper, axis=0).T, "k--", label="MAP demapper, perfect channel")
        panel.plot(*decoder.T[::-1], "k:", label="SOVA")
        for name, each in trajectories.items():
            information = np.mean(each, axis=0)
            across, up = np.r_[0, information[1::2].repeat(2)], information[::2].repeat(2)
            panel.plot(
                np.r_[0, across], np.r_[0, up, up[-1]], color=look_of(name)["color"], linewidth=1, label=name
            )
        panel.set(
            xlabel="information from decoder to demapper (bit)", ylabel="from demapper to decoder (bit)"
        )
    panels[0].set(xlim=(0, 1), ylim=(0, 1))
    panels[0].legend(fontsize="small", loc="lower right")
    panels[1].set(xlim=(0.7, 1.005), ylim=(final["preamble"].mean() - 0.1, final["perfect"].mean() + 0.02))
    panels[1].set_title("the upper right corner", fontsize="medium")
    figure.suptitle(f"2x2 16-QAM at {_SNR_DB} dB, {_ITERATIONS} iterations, mean of {packets} packets")
    claims = [
        Claim(
            f"Its information converges higher than {title}",
            f"out of the last demapper, punctured less {name}",
            Measured.mean_of(final["punctured"] - final[name]),
            low=0,
            unit=" bit",
            digits=3,
        )
        for name, title in (("preamble", "the preamble's"), ("song", "Song's"))
    ]
    return Findings(claims, {"exit-chart": figure})


def _demapper_transfer(
    point: Point, packets: list[Packet], bits: Bits, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Pairs (information in, information out), from every fourth symbol."""
    demapper = design_for(point).demapper(point.scenario.format)
    seen, channel, bits = batch_of(point, packets).observation, true_channel(packets)[0], bits[::4]
    pairs = []
    for deviation in _DEVIATIONS:
        priors = gaussian_llrs(bits, deviation, rng)
        symbols = zip(seen.received[::4], priors, strict=False)
        extrinsic = np.array(
            [demapper.demap(received, channel, seen.noise, prior) for received, prior in symbols]
        )
        pairs.append((mutual_information(priors, bits), mutual_information(extrinsic, bits)))
    return np.array(pairs)


def _decoder_transfer(point: Point, lanes: int, rng: np.random.Generator) -> NDArray[np.float64]:
    steps = 8 * point.scenario.bytes
    bits = np.array([convolve(each) for each in rng.integers(0, 2, (lanes, steps), np.uint8)])
    unterminated = np.zeros((lanes, STATES), np.float32), np.full(lanes, steps + 1, np.int32)
    decoder, pairs = design_for(point).decoder(point.scenario.format), []
    assert issubclass(decoder, Decoder)
    for deviation in _DEVIATIONS[1:]:
        llr = gaussian_llrs(bits, deviation, rng)
        extrinsic, _ = decoder(lanes).decode(llr, *unterminated)
        pairs.append((mutual_information(llr, bits), mutual_information(extrinsic, bits)))
    return np.array(pairs)
