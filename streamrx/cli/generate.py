"""`streamrx generate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from streamrx.cli.console import progress_bar, tell
from streamrx.cli.flags import OUTPUT, ForceFlag, flag, with_flags
from streamrx.config.link import Traffic


@with_flags
def generate(
    out: Annotated[Path, Argument(help="The recording to write.", metavar="OUT.sigmf-meta")],
    traffic: Traffic,
    csi: Annotated[Path | None, flag("FILE.npy", "Write each frame's true channel.", OUTPUT)] = None,
    force: ForceFlag = False,
) -> None:
    """Write a SigMF capture, with the frames sent as annotations. --snr inf gives no noise."""
    from streamrx.traffic.recording import write_recording

    with progress_bar("Generating") as progress:
        written = write_recording(out, traffic, progress, force, csi)
    tell(
        f"Wrote {written}: frames {traffic.packets}, antennas {traffic.antennas}, {traffic.bandwidth} MS/s."
        + f" Decode it with --bandwidth {traffic.bandwidth}." * (traffic.bandwidth > 20)
    )
