"""Peak memory of `decode` on a 200 MB capture and on a 2 GB one. It fails if they differ by over 5 %.

It also decodes the longest frames that there are, and a storm of preambles that each announce
such a frame. It fails if any of them takes over 1 GB.

tools/python tools/memory.py [FOLDER for the captures, which are deleted afterwards]
"""

import gzip
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from streamrx.config.link import Traffic
from streamrx.host.compilation import compile_kernels
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.mac import MAX_VHT_MPDU, aggregate, padded, with_fcs
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import preamble_of, transmit, waveform
from streamrx.stages.phy.vht import vht_format

PERIOD_BYTES = 1_000_000
FRAMES_A_PERIOD = 5
SIZES = (200_000_000, 2_000_000_000)
TOLERANCE = 0.05
LONGEST_FRAME_MB = 1000


def period() -> bytes:
    """12.5 ms of int16 air with a few 1000-byte frames in it, at 30 dB."""
    rng = np.random.default_rng(0)
    slots = complex_noise(rng, (FRAMES_A_PERIOD, PERIOD_BYTES // 4 // FRAMES_A_PERIOD), 1e-3)
    for slot in slots:
        frame = transmit(with_fcs(rng.bytes(996)), ppdu_of(ht_format(4), 1000))[0]
        slot[1000 : 1000 + len(frame)] += frame / frame.std()
    return (4000 * slots.view(np.float32)).round().astype("<i2").tobytes()


def write_capture(path: Path, size: int) -> None:
    data = period()
    with gzip.open(path, "wb", compresslevel=1) if path.suffix == ".gz" else path.open("wb") as file:
        if path.suffix == ".npy":
            header = {"descr": "<i2", "fortran_order": False, "shape": (size // 4, 2)}
            np.lib.format.write_array_header_1_0(file, header)
        for _ in range(size // PERIOD_BYTES):
            file.write(data)


def longest_ppdu(ldpc: bool) -> Ppdu:
    """5.48 ms of four streams of 256-QAM at 160 MHz."""
    format = vht_format(9, 160, 4, ldpc)
    return ppdu_of(format, 1508 * format.data_bits // 8 - 8, short_gi=True)


def write_storm(path: Path, antennas: int) -> None:
    """12 ms of its preambles, 12.5 us apart."""
    one = np.pad(waveform(preamble_of(longest_ppdu(ldpc=False))), ((0, 0), (0, 2000)))
    samples = np.tile(one, (antennas // 4, 2_000_000 // one.shape[1]))
    np.save(path, samples + complex_noise(np.random.default_rng(0), samples.shape, 1e-4))


def longest_ppdus() -> dict[str, Ppdu]:
    he = {"mcs": 11, "bandwidth": 160, "streams": 4}
    format = Traffic(phy="he", **he).format
    return {
        "VHT with BCC": longest_ppdu(ldpc=False),
        "VHT with LDPC": longest_ppdu(ldpc=True),
        "HE": ppdu_of(format, 397 * format.data_bits // 8),
        "HE for 74 users": Traffic(phy="he-mu", users=",".join(["26"] * 74), bytes=9500, ampdu=4, **he).ppdu,
    }


def write_frame(path: Path, ppdu: Ppdu) -> None:
    """On four antennas at 46 dB."""
    rng, length = np.random.default_rng(0), ppdu.users[0].length
    mpdus = [with_fcs(rng.bytes(MAX_VHT_MPDU - 4)) for _ in range(length // (MAX_VHT_MPDU + 6))]
    samples = transmit([padded(aggregate(mpdus, vht=True), length)] * len(ppdu.users), ppdu)
    np.save(path, samples + complex_noise(rng, samples.shape, 2.5e-5 / 4))


def measure(path: Path, *flags: str) -> tuple[float, int]:
    """The peak resident memory in MB, and the frames decoded."""
    outputs = ["--json", "--pcap", os.devnull, "--annotate", str(path.with_name("found.sigmf-meta"))]
    command = [sys.executable, "-m", "streamrx", "decode", str(path), "--processes", "1", *outputs, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout
        frames, peak_kib = 0, 0
        for line in process.stdout:
            frames += b'"status": "ok"' in line
            peak_kib = max(peak_kib, high_water_mark(process.pid))
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed")
    return peak_kib * 1024 / 1e6, frames


def high_water_mark(pid: int) -> int:
    """In KiB, on Linux. `ru_maxrss` would not do: a child inherits its parent's."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) for line in lines if line.startswith("VmHWM")), 0)


def main() -> None:
    compile_kernels()
    flat = True
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if len(sys.argv) > 1 else None) as folder:
        for suffix in (".dat", ".npy", ".dat.gz"):
            peaks = []
            for size in SIZES:
                write_capture(path := Path(folder, f"capture{suffix}"), size)
                peak, frames = measure(path)
                path.unlink()
                sent = size // PERIOD_BYTES * FRAMES_A_PERIOD
                print(
                    f"{suffix} {size / 1e6:5.0f} MB: peak {peak:.0f} MB, {frames} of {sent} frames",
                    flush=True,
                )
                peaks.append(peak)
                flat &= frames == sent
            flat &= peaks[1] <= (1 + TOLERANCE) * peaks[0]
        for name, ppdu in longest_ppdus().items():
            write_frame(path := Path(folder, "longest.npy"), ppdu)
            peak, frames = measure(path, "--rate", "160e6", "--bandwidth", "160")
            print(
                f"The longest frame, {name}: peak {peak:.0f} MB, {frames} of {len(ppdu.users)} users",
                flush=True,
            )
            flat &= frames == len(ppdu.users) and peak <= LONGEST_FRAME_MB
        for antennas in (4, 8):
            write_storm(path := Path(folder, "storm.npy"), antennas)
            peak, _ = measure(path, "--rate", "160e6", "--bandwidth", "160")
            print(f"A storm of its preambles on {antennas} antennas: peak {peak:.0f} MB")
            flat &= peak <= LONGEST_FRAME_MB
    sys.exit(0 if flat else "Memory grew with the capture or passed its limit, or frames were missed.")


if __name__ == "__main__":
    main()
