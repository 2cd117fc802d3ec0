"""The block pass alone: what it decodes, what it doubts, and when."""

import hashlib
import math
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset, with_clock_offset
from streamrx.stages.first_pass.block import BlockPass, facts_of
from streamrx.stages.first_pass.tones import decode_once
from streamrx.stages.frontend.history import MARGIN, History
from streamrx.stages.phy import mac
from streamrx.stages.phy.ht import HtSig, ht_format
from streamrx.stages.phy.legacy import LEGACY_RATES, LSig, legacy_format, legacy_preamble, sig_field
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit, waveform
from streamrx.stages.phy.vht import vht_format
from tests import unsupported
from tests.air import (
    dsss_burst,
    each_capture,
    faded,
    front_end_run,
    gfsk,
    made,
    noisy,
    outside_waveform,
    random_signs,
    scene,
    tone,
    windowed,
)
from tests.shared_data import described, listed, shared_file


class Run:
    """A block pass that is fed in pieces. It checks the promise that `position` makes."""

    def __init__(self, antennas, with_csi=False, longest=1 << 18):
        self.block_pass, self.history = BlockPass(antennas, with_csi), History(antennas, longest=longest)
        self.rows, self.psdus, self.mpdus, self.csis, self.doubts = [], [], [], [], []

    def push(self, samples):
        at = self.history.extend(samples.shape[1], self.block_pass.position)
        self.history.samples[:, at : at + samples.shape[1]] = samples
        self.history.samples[:, at + samples.shape[1] :][:, :MARGIN] = np.nan  # Nothing may depend on these.
        return self._read(is_last=False)

    def finish(self):
        self.history.samples[:, self.history.end - self.history.origin :][:, :MARGIN] = 0
        return self._read(is_last=True)

    def _read(self, is_last):
        before = self.block_pass.position
        if findings := self.block_pass.read(self.history, is_last):
            for places in findings.frames["start"], findings.doubts:
                assert list(places) == sorted(places)
                assert all(before <= place < self.block_pass.position for place in places)
            for number, row in enumerate(findings.frames):
                self.rows.append(row)
                self.psdus.append(findings.data[row["psdu"] :][: row["length"]])
                self.mpdus.append(findings.mpdus[row["first_mpdu"] :][: row["mpdu_count"]].tolist())
                self.csis.append(findings.channels is not None and findings.csi(number))
            self.doubts += findings.doubts.tolist()
        return self

    def column(self, name):
        return [row[name].item() for row in self.rows]

    @property
    def sound(self):
        return [psdu for row, psdu in zip(self.rows, self.psdus, strict=True) if row["is_sound"]]

    @property
    def facts(self):
        return [{**facts_of(row["mode"], row["signal"]), "length": row["length"]} for row in self.rows]

    @property
    def everything(self):
        names = "start", "end", "mode", "signal", "snr_db", "cfo_hz", "margin", "is_sound"
        return [self.column(name) for name in names], self.psdus, self.mpdus, self.doubts


def run(samples, cuts=(), **options):
    state = Run(len(samples), **options)
    for first, stop in pairwise([0, *sorted(cuts), samples.shape[1]]):
        state.push(samples[:, first:stop])
    return state.finish()


def sent(format, length, seed=0, **flags):
    """The samples, the PSDU and the PPDU of a frame with one MPDU."""
    psdu = mac.with_fcs(np.random.default_rng(seed).bytes(length - 4))
    is_vht = format.name == "vht"
    if is_vht or flags.get("aggregation"):
        psdu = mac.aggregate([psdu], is_vht)
    ppdu = ppdu_of(format, len(psdu), **flags)
    psdu = mac.padded(psdu, ppdu.users[0].length) if is_vht else psdu
    return transmit(psdu, ppdu), psdu, ppdu


def in_a_row(frames, gap=320):
    """The scene, and each frame's start."""
    starts = gap + np.cumsum([0] + [frame.shape[1] + gap for frame in frames[:-1]])
    return scene(*[part for frame in frames for part in (gap, frame)], gap), starts.tolist()


ACK = made(legacy_format(24), 14)
KINDS = {
    "legacy": [(legacy_format(rate), False) for rate in LEGACY_RATES],
    "ht": [(ht_format(mcs, ldpc=ldpc), short) for mcs in range(16) for ldpc in (0, 1) for short in (0, 1)],
    "vht": [
        (vht_format(mcs, 20, streams, ldpc), short)
        for mcs in range(9)
        for streams in (1, 2)
        for ldpc in (0, 1)
        for short in (0, 1)
    ],
}


# What it decodes


@pytest.mark.parametrize("kind", KINDS)
def test_every_mode_through_multipath_with_offsets_and_a_window(kind):
    rng, frames, psdus, ppdus = np.random.default_rng(0), [], [], []
    for seed, (format, short_gi) in enumerate(KINDS[kind]):
        flags = {
            "short_gi": short_gi,
            "aggregation": kind == "ht" and seed % 3 == 0,
            "smoothing": seed % 5 > 0,
        }
        samples, psdu, ppdu = sent(format, int(rng.integers(14, 400)), seed, **flags)
        samples = faded(scene(windowed(samples, ppdu), 20), 2, seed, "exponential:25")
        frames.append(with_carrier_offset(samples, rng.uniform(-232e3, 232e3)))
        psdus.append(psdu)
        ppdus.append(ppdu)
    samples, starts = in_a_row(frames)
    result = run(noisy(samples, 48) + np.array([[0.5], [-2j]], np.complex64))
    assert result.sound == psdus
    assert result.facts == [ppdu.facts() for ppdu in ppdus]
    assert result.column("start") == pytest.approx(starts, abs=2)
    assert result.doubts == []


@pytest.mark.parametrize("ldpc", [False, True])
def test_vht_lengths_around_the_short_guards_ambiguity_and_ldpcs_added_symbol(ldpc):
    frames = [sent(vht_format(1, ldpc=ldpc), length, short_gi=True) for length in range(14, 140, 3)]
    assert any(ppdu.signal.one_symbol_fewer for *_, ppdu in frames)
    assert any(ppdu.signal.ldpc_added for *_, ppdu in frames) == ldpc
    assert run(in_a_row([samples for samples, *_ in frames])[0]).sound == [psdu for _, psdu, _ in frames]


@pytest.mark.parametrize("ppm", [-40, 40])
@pytest.mark.parametrize(
    ("format", "length", "short_gi", "snr_db"),
    [(legacy_format(6), 4095, False, 6), (ht_format(7), 48_000, True, 30)],
)
def test_the_longest_frames_from_a_sender_whose_clock_is_off(format, length, short_gi, snr_db, ppm):
    samples, psdu, ppdu = sent(format, length, short_gi=short_gi)
    result = run(
        noisy(with_carrier_offset(with_clock_offset(scene(50, samples, 50), ppm), ppm * 5800), snr_db)
    )
    assert result.sound == [psdu]
    assert result.column("end") == pytest.approx([50 + ppdu.samples / (1 + ppm * 1e-6)], abs=1.5)
    assert result.column("cfo_hz") == pytest.approx([ppm * 5800], abs=100)


@each_capture
def test_every_known_frame_of_a_capture(load):
    capture = load()
    result = run(capture.samples)
    assert [hashlib.sha256(psdu).hexdigest() for psdu in result.sound] == [sha for _, sha in capture.frames]
    assert result.doubts == []


def test_another_projects_waveforms():
    for file in listed("waveforms"):
        samples, psdu, mpdus, ppdu, _ = outside_waveform(file)
        result = run(samples if len(samples) <= 2 else faded(samples, 2))
        if len(samples) > 2:
            assert (result.rows, len(result.doubts)) == ([], 1), file
            continue
        assert (result.sound, result.facts, result.doubts) == ([psdu], [ppdu.facts()], []), file
        assert (result.column("start"), result.column("end")) == ([0], [samples.shape[1]]), file
        assert [psdu[at : at + size] for at, size, _ in result.mpdus[0]] == mpdus, file


def test_other_peoples_ldpc_and_vht():
    for file in listed("formats/generated"):
        entry = described("formats/generated", file)
        if entry["mode"] in ("ht", "vht") and entry["bandwidth_mhz"] == 20 and not entry["stbc"]:
            samples = np.load(shared_file(f"formats/generated/{file}"))
            if len(samples) <= 2:
                assert run(scene(samples, 100)).sound == [bytes.fromhex(entry["psdu"])], file


@pytest.mark.parametrize("guard", ["", "_sgi"])
def test_the_task_groups_vht_frames_which_hold_no_mpdu(guard):
    for file in (f"tgac_vht_mcs{mcs}{guard}.npy" for mcs in range(9)):
        (psdu,) = run(scene(np.load(shared_file(f"formats/outside/{file}")), 100)).psdus
        assert psdu.startswith(bytes.fromhex(described("formats/outside", file)["psdu"])), file


def test_it_measures_what_the_full_front_end_does():
    formats = legacy_format(12), ht_format(3), ht_format(10), vht_format(2, 20, 2), vht_format(4, ldpc=True)
    frames = [faded(scene(sent(format, 500)[0], 20), 2, seed) for seed, format in enumerate(formats)]
    samples = noisy(with_carrier_offset(in_a_row(frames)[0], 70e3), 25) * np.array([[1], [30]], np.float32)
    result, (bursts, _) = run(samples, with_csi=True), front_end_run(samples)
    assert result.column("start") == [burst.start for burst in bursts]
    assert result.column("end") == [burst.end for burst in bursts]
    assert result.column("snr_db") == pytest.approx([burst.measured.snr_db for burst in bursts], abs=0.7)
    assert result.column("cfo_hz") == pytest.approx([70e3] * len(bursts), abs=200)
    for csi, burst, format in zip(result.csis, bursts, formats, strict=True):
        (seen,) = burst.observations
        assert np.array_equal(csi.tones, format.data_tones)
        assert np.array_equal(csi.variance, seen.channel_variance / seen.noise[:, None])
        assert np.linalg.norm(csi.channel - seen.channel) < 0.1 * np.linalg.norm(seen.channel)


@pytest.mark.parametrize(
    ("format", "antennas", "snrs_db"),
    [(legacy_format(6), 1, (-5, 5)), (ht_format(3, ldpc=True), 1, (7, 15)), (ht_format(12), 2, (13, 23))],
)
def test_near_the_noise_it_notices_and_decodes_as_much_as_the_full_front_end(format, antennas, snrs_db):
    frames = [faded(scene(sent(format, 100, seed)[0], 20), antennas, seed) for seed in range(60)]
    levels = 10 ** (np.linspace(*snrs_db, len(frames)) / 20)
    samples = noisy(in_a_row([x * level / x.std() for x, level in zip(frames, levels, strict=True)])[0], 0)
    result, (bursts, _) = run(samples), front_end_run(samples)
    noticed = np.array(result.column("start") + result.doubts)
    assert all(np.abs(noticed - burst.start).min() < 8 for burst in bursts)
    decoded = sum(mac.find_mpdus(decode_once(lane), False)[1] for burst in bursts for lane in burst.lanes)
    assert 10 < decoded <= len(result.sound) < len(frames)


def bpsk_capacity(snr_db):
    """In bits. An LLR is Gaussian, with the mean 4 SNR and twice that variance."""
    (nodes, weights), mean = np.polynomial.hermite_e.hermegauss(60), 4 * 10 ** (snr_db / 10)
    return 1 - np.average(np.logaddexp(0, -mean - math.sqrt(2 * mean) * nodes), weights=weights) / math.log(2)


@pytest.mark.parametrize("snr_db", [0, 3])
def test_a_failed_frames_margin_is_the_capacity_less_the_rate(snr_db):
    broken = transmit(bytes(range(100)), ppdu_of(legacy_format(9), 100))
    result = run(noisy(in_a_row([broken] * 40)[0], snr_db - 10 * math.log10(64 / 52)))
    assert not result.sound
    training_loss_db = 10 * math.log10(1 + 1 / 2)  # Before smoothing
    assert (
        bpsk_capacity(snr_db - training_loss_db)
        < np.mean(result.column("margin")) + 3 / 4
        < bpsk_capacity(snr_db)
    )


def test_a_damaged_aggregate_keeps_its_sound_mpdus():
    mpdus = [mac.with_fcs(bytes([n]) * 196) for n in range(3)]
    psdu = mac.aggregate([mpdus[0], bytes(200), mpdus[2]])
    result = run(transmit(psdu, ppdu_of(ht_format(4), len(psdu), aggregation=True)))
    assert (result.sound, result.psdus) == ([], [psdu])
    assert result.mpdus == [[[4, 200, 1], [208, 200, 0], [412, 200, 1]]]


def test_the_search_goes_on_inside_a_frame_that_fails():
    samples = scene(made(legacy_format(54), 1500)[0], 100)
    samples[:, 4000 : 4000 + ACK[0].shape[1]] += 10 * ACK[0]
    result = run(noisy(samples, 30))
    assert result.column("start") == [0, 4000]
    assert result.sound == [ACK[1]]


# What it doubts


def fresh():
    """So that no test depends on those before it."""
    return np.random.default_rng(0)


DOUBTFUL = {
    "stbc": lambda: faded(made(ht_format(1, stbc=1), 60)[0], 1),
    "greenfield": lambda: made(ht_format(1, greenfield=True), 60)[0],
    "extension streams": lambda: faded(made(ht_format(1, extension_streams=1), 60)[0], 1),
    "too many streams": lambda: faded(made(ht_format(9), 60)[0], 1),
    "ht sounding": lambda: transmit(b"", ppdu_of(ht_format(0), 0)),
    "vht sounding": lambda: transmit(b"", ppdu_of(vht_format(0), 0)),
    "40 MHz": lambda: posing(HtSig(1, wide=1, length=50)),
    "too long": lambda: posing(HtSig(0, length=65535)),
    "unequal modulation": lambda: unsupported.unequal(fresh()),
    "multi-user": lambda: unsupported.multi_user(fresh()),
    "he": lambda: unsupported.he(fresh()),
    "he extended range": lambda: unsupported.he_extended_range(fresh()),
    "eht": lambda: unsupported.eht(fresh()),
    "wrong crc": lambda: posing(HtSig(1, length=50), flipped=36),
    "wrong parity": lambda: with_l_sig(LSig(12, 50).bits() ^ (np.arange(24) == 17)),
    "swapped": lambda: 1j * ACK[0].conj(),
    "short training alone": lambda: ACK[0][:, :160],
    "bare preamble": lambda: made(legacy_format(6), 4000)[0][:, :400],
    "802.11b": lambda: dsss_burst(200),
    "bluetooth": lambda: gfsk(random_signs(fresh(), 366), 3e6),
}


def posing(sig, flipped=None):
    bits = sig.bits() ^ (np.arange(48) == flipped)
    return waveform([*legacy_preamble(LSig(6, 90), 1), sig_field(bits, (1j, 1j), 1)])


def with_l_sig(bits):
    return waveform([*legacy_preamble(LSig(6, 90), 1)[:2], sig_field(bits, (1,), 1, first=0)])


@pytest.mark.parametrize("kind", DOUBTFUL)
def test_what_it_cannot_read_is_one_doubt_and_holds_up_nothing(kind):
    samples = noisy(scene(1000, DOUBTFUL[kind](), 2000, ACK[0]), 25)
    result = Run(1).push(samples)
    assert result.doubts == pytest.approx([1000], abs=32)
    assert result.psdus == [ACK[1]]


def test_two_streams_are_a_doubt_if_an_antenna_is_dead():
    samples = faded(scene(100, made(ht_format(8), 60)[0], 500, np.repeat(ACK[0], 2, axis=0), 100), 2)
    samples[1] = 3
    result = run(samples)
    assert (len(result.doubts), result.sound) == (1, [ACK[1]])


def test_a_faint_frame_right_after_a_broken_l_sig_is_not_taken_for_its_second_short_training():
    samples, psdu = made(legacy_format(6), 14)
    result = run(noisy(scene(300, DOUBTFUL["wrong parity"](), 100, samples, 100), 2))
    assert (len(result.doubts), result.sound) == (1, [psdu])


@pytest.mark.parametrize("kept", [200, 380, 500, 700, 900, 2000])
def test_a_frame_that_the_stream_cuts_off_is_a_doubt(kept):
    result = run(noisy(scene(300, made(ht_format(1), 300)[0][:, :kept]), 30))
    assert (result.rows, result.doubts) == ([], [pytest.approx(300, abs=32)])


@pytest.mark.parametrize("antennas", [1, 2])
def test_noise_is_hardly_ever_doubted(antennas):
    state, rng = Run(antennas), np.random.default_rng(0)
    for _ in range(20):  # A tenth of a second
        state.push(complex_noise(rng, (antennas, 100_000)))
    assert state.rows == []
    assert len(state.doubts) <= 1


# When it reports


@pytest.mark.parametrize(
    ("format", "length"),
    [(legacy_format(54), 14), (legacy_format(6), 5), (ht_format(15), 20), (vht_format(3), 900)],
)
def test_a_frame_is_reported_with_its_last_sample(format, length):
    samples, psdu, _ = sent(format, length)
    state = Run(len(samples)).push(samples[:, :-20])
    assert state.rows == []
    assert state.block_pass.awaited <= samples.shape[1]
    assert state.push(samples[:, -20:]).sound == [psdu]
    assert state.block_pass.awaited == math.inf


def test_it_starts_afresh_after_a_gap():
    state = Run(1).push(made(legacy_format(6), 500)[0][:, :3000]).finish()
    state.history.restart(10**12)
    state.block_pass.restart(10**12)
    state.push(ACK[0]).finish()
    assert (state.doubts, state.column("start"), state.sound) == ([0], [10**12], [ACK[1]])


@cache
def mixed_air():
    rng = np.random.default_rng(1)
    frames = [
        sent(ht_format(12, ldpc=True), 300, short_gi=True)[0],
        ACK[0],
        dsss_burst(20),
        sent(legacy_format(54), 400)[0] * 0.1,
        unsupported.he(rng),
        made(legacy_format(6), 4000)[0][:, :500],
        sent(vht_format(2, 20, 2), 100)[0],
        ACK[0].conj(),
        ACK[0][:, :450],
    ]
    samples = in_a_row([faded(frame, 2, seed) for seed, frame in enumerate(frames)], gap=250)[0]
    samples = noisy(with_clock_offset(samples[:, :-250], 40), 30)
    return samples, run(samples)


@given(st.data())
def test_where_blocks_end_changes_nothing(data):
    samples, whole = mixed_air()
    assert (len(whole.rows), len(whole.sound), len(whole.doubts)) == (4, 3, 5)
    cuts = data.draw(st.lists(st.integers(0, samples.shape[1]), max_size=30))
    assert run(samples, cuts, longest=20_000).everything == whole.everything


def test_nor_do_blocks_of_a_few_samples():
    samples, whole = mixed_air()
    assert run(samples, range(0, samples.shape[1], 3)).everything == whole.everything


def test_full_tables_lose_nothing():
    psdu = mac.aggregate([mac.with_fcs(bytes([n % 256] * 4)) for n in range(5000)])
    large = transmit(psdu, ppdu_of(ht_format(15), len(psdu), aggregation=True))
    small, doubtful = (np.repeat(each, 2, axis=0) for each in (ACK[0], ACK[0].conj()))
    result = run(in_a_row([small, doubtful] * 150 + [large] * 2, gap=200)[0], with_csi=True, longest=400_000)
    assert result.sound == [ACK[1]] * 150 + [psdu] * 2
    assert result.mpdus[-1] == [[4 + 12 * n, 8, 1] for n in range(5000)]
    assert len(result.doubts) == 150
    assert all(np.abs(csi.channel).max() > 100 for csi in result.csis)


# Any input


@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e20, 1e35])
def test_any_amplitude(scale):
    samples, whole = mixed_air()
    result = run((samples + 100) * np.float32(scale))
    assert (result.sound, len(result.doubts)) == (whole.sound, len(whole.doubts))


GARBAGE = st.sampled_from([0, 1, -1e-44, 1e9j, 3e38 + 3e38j, -3e38, np.inf, np.nan])


@settings(max_examples=100)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9000), st.integers(1, 400), GARBAGE), max_size=8))
def test_garbage_costs_no_later_frame(damage):
    samples = scene(mixed_air()[0], 10_000, np.repeat(ACK[0], 2, axis=0))
    for antenna, first, count, value in damage:
        samples[slice(None) if antenna == 2 else antenna, first : first + count] = value
    result = run(samples)
    assert result.sound[-1] == ACK[1]
    assert np.isfinite(result.column("snr_db") + result.column("cfo_hz")).all()
    assert not np.isnan(result.column("margin")).any()


def test_a_steady_tone_is_doubted_only_where_it_begins():
    assert run(noisy(scene(1000, tone(50_000, 1e6)[None]), 20)).doubts == [pytest.approx(1000, abs=32)]


def test_wrong_use_is_refused():
    with pytest.raises(ValueError, match="1 to 2 antennas, not 3"):
        BlockPass(3)
    with pytest.raises(ValueError, match="lacks samples"):
        BlockPass(2).read(History(1))
