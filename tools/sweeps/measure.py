"""Prints the table of docs/measure.md: how far `--measure` is from faults that were planted."""

import numpy as np

from streamrx.stages.channel.impairments import with_carrier_offset, with_clock_offset
from tests.measuring import measured, noise_evm_db, noisy, ppdu_for, sent, unbalanced

ROWS = {  # The format, the SNR, and how many frames
    "Legacy 54 Mbit/s": (("legacy", 54), 30, 20),
    "HT MCS 7": (("ht", 7), 30, 20),
    "VHT80 MCS 7, two streams": (("vht", 7, 80, 2, True), 30, 6),
    "HE MCS 7": (("he", 7), 30, 20),
    "HE160 MCS 7": (("he", 7, 160), 35, 6),
}
PPM, GAIN_DB, DEGREES = 20, 0.5, -2


def errors_of(choices: tuple[object, ...], snr_db: float, count: int) -> list[list[float]]:
    ppdu, rng = ppdu_for(*choices), np.random.default_rng(0)
    format = ppdu.users[0].format
    plain = measured(noisy(np.hstack([sent(ppdu, rng) for _ in range(count)]), ppdu, snr_db, rng), ppdu)
    each = (unbalanced(sent(ppdu, rng), GAIN_DB, DEGREES) for _ in range(count))
    samples = np.hstack([with_clock_offset(one, PPM, ppdu.subchannels, format.plan.fft_size) for one in each])
    samples = noisy(with_carrier_offset(samples, 100e3, ppdu.sample_rate), ppdu, snr_db, rng)
    faulty = measured(samples, ppdu, iterations=2)
    expected_db = noise_evm_db(snr_db, len(format.plan.pilot_tones) * format.streams)
    return [
        [frame.evm_db - expected_db for frame in plain],
        [frame.clock_ppm - PPM for frame in faulty],
        [frame.iq_gain_db - GAIN_DB for frame in faulty],
        [frame.iq_phase_deg - DEGREES for frame in faulty],
    ]


if __name__ == "__main__":
    for name, (choices, snr_db, count) in ROWS.items():
        errors = (f"{np.sqrt(np.mean(np.square(each))):.3f}" for each in errors_of(choices, snr_db, count))
        print(f"| {count} of {name} | {snr_db} | {' | '.join(errors)} |")
