"""`streamrx generate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from streamrx.cli.console import progress_bar, tell
from streamrx.cli.flags import OUTPUT, ForceFlag, flag, with_flags
from streamrx.config.input import default_bandwidth
from streamrx.config.transmission import Transmission


@with_flags
def generate(
    out: Annotated[Path, Argument(help="The recording to write.", metavar="OUT.sigmf-meta")],
    traffic: Transmission,
    csi: Annotated[Path | None, flag("FILE.npy", "Write each frame's true channel.", OUTPUT)] = None,
    force: ForceFlag = False,
) -> None:
    """Write a SigMF capture, with the frames sent as annotations. --snr inf gives no noise."""
    from streamrx.traffic.recording import write_recording
    from streamrx.traffic.signal import Signal

    signal = Signal(traffic)
    signal.tell_remarks(tell)
    with progress_bar("Generating") as progress:
        written = write_recording(out, signal, progress, force, csi)
    width, rate = signal.bandwidth_mhz, signal.sample_rate
    tell(
        f"Wrote {written}: frames {signal.frames}, antennas {signal.antennas}, {rate / 1e6:g} MS/s."
        + f" Decode it with --bandwidth {width}." * (width != default_bandwidth(rate))
    )
