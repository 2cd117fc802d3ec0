"""The size of `decode --html`'s page and the run's peak memory, up to 2 GB and a million frames.

It fails if a page takes 10 MB. The pages stay in the folder, and the recordings are deleted.

tools/python tools/long_page.py FOLDER [FRAMES ...]
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from streamrx.host.compilation import compile_kernels
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.mac import with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit

COUNTS = 250_000, 1_000_000
SAMPLES_A_FRAME, FRAMES_A_BLOCK = 1000, 1000
STATIONS, SHARE_STRUCK = 20, 0.002
MOST_BYTES = 10_000_000


def frames_to_draw_from(rng: np.random.Generator) -> list[np.ndarray]:
    """Short ones of several rates, lengths and levels."""
    frames, access_point = [], bytes([2, 0, 0, 0, 1, 0])
    for n in range(2000):
        station = n % STATIONS
        header = b"\x08\x01\0\0" + access_point + bytes([2, 0, 0, 0, 0, station]) + access_point + bytes(2)
        psdu = with_fcs(header + rng.bytes(rng.integers(30)))
        samples = transmit(psdu, ppdu_of(legacy_format(int(rng.choice([24, 36, 54]))), len(psdu)))[0]
        frames.append(samples / samples.std() * 10 ** (-station / 40))
    return frames


def write_recording(path: Path, count: int) -> None:
    """In ci8. No stretch repeats, since the page is compressed."""
    rng = np.random.default_rng(0)
    frames, length = frames_to_draw_from(rng), SAMPLES_A_FRAME * FRAMES_A_BLOCK
    noise = complex_noise(rng, (4 * length,), 3e-4)
    with path.open("wb") as file:
        for _ in range(count // FRAMES_A_BLOCK):
            block = noise[rng.integers(3 * length) :][:length].copy()
            for slot in block.reshape(FRAMES_A_BLOCK, -1):
                frame = frames[rng.integers(len(frames))]
                start = rng.integers(80, len(slot) - len(frame))
                slot[start : start + len(frame)] += frame
                if rng.random() < SHARE_STRUCK:
                    slot[start + 420 : start + 480] += complex_noise(rng, (60,), 2)
            file.write((36 * block.view(np.float32)).round().clip(-127, 127).astype(np.int8).tobytes())


def measured(recording: Path, *flags: str) -> str:
    command = [sys.executable, "-m", "streamrx", "decode", str(recording), "--format", "ci8", "--triage"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([*command, "--replicas", "1", *flags], **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {' '.join(process.args)}")
    return f"{usage.ru_maxrss / 1024:.0f} MB in {usage.ru_utime + usage.ru_stime:.0f} s of CPU"


def main(folder: Path, counts: list[int]) -> None:
    compile_kernels()
    for count in counts:
        recording, page = folder / f"{count}.ci8", folder / f"{count}.html"
        try:
            write_recording(recording, count)
            print(
                f"{count:,} frames, {recording.stat().st_size / 1e9:g} GB: {measured(recording)}", flush=True
            )
            cost = measured(recording, "--html", str(page))
        finally:
            recording.unlink(missing_ok=True)
        print(f"  with --html: {cost}, and a page of {page.stat().st_size / 1e6:.1f} MB", flush=True)
        if page.stat().st_size >= MOST_BYTES:
            sys.exit("The page is too large.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), [int(each) for each in sys.argv[2:]] or list(COUNTS))
