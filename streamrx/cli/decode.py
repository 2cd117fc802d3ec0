"""`streamrx decode`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Argument

from streamrx.cli.console import tell
from streamrx.cli.flags import OUTPUT, VectorsFlag, flag, with_flags
from streamrx.config.addresses import Addresses
from streamrx.config.input import Baseband, Input
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.host.imports import lasting_imports


@with_flags
def decode(
    inputs: Annotated[
        list[str],
        Argument(
            metavar="INPUT...",
            help="A recording, one file an antenna, - for standard input, a ZeroMQ sender's "
            "tcp://HOST:PORT, or a radio such as soapy:driver=hackrf.",
        ),
    ],
    *,
    reading: Input,
    baseband: Baseband,
    json: Annotated[bool, flag(None, "Print JSON Lines.", OUTPUT, "--json")] = False,
    pcap: Annotated[
        str | None, flag("FILE", "Write pcap with radiotap; - for standard output.", OUTPUT)
    ] = None,
    csv: Annotated[str | None, flag("FILE", "Write a row a frame; - for standard output.", OUTPUT)] = None,
    csi: Annotated[Path | None, flag("FILE.npy", "Write each frame's channel estimate.", OUTPUT)] = None,
    annotate: Annotated[
        Path | None,
        flag("FILE", "Write the frames to a .sigmf-meta file, or add them to the input's own.", OUTPUT),
    ] = None,
    details: Annotated[
        Path | None, flag("DIR", "Save estimates, LLRs and constellations, as arrays and pictures.", OUTPUT)
    ] = None,
    vectors: VectorsFlag = None,
    excerpts: Annotated[Path | None, flag("DIR", "Save each frame's own samples, as SigMF.", OUTPUT)] = None,
    html: Annotated[
        Path | None, flag("FILE", "Write a report of the recording, as one page for a browser.", OUTPUT)
    ] = None,
    frames: Annotated[
        str | None,
        flag(
            "LIST",
            "For --details, --vectors and --excerpts: such as 0,5-8, failed or all.  "
            "[default: 0-9, but all excerpts]",
            OUTPUT,
        ),
    ] = None,
    chosen: Addresses,
    receiver: Receiver,
    runtime: Runtime,
) -> None:
    """Decode a recording or a live stream, a line a frame."""
    with lasting_imports():
        from streamrx.cli.decoding import DecodeRun
        from streamrx.outputs.details import FrameChoice
        from streamrx.outputs.writers import Wanted, path_or_output
        from streamrx.sources.opening import open_input

    wanted = Wanted(
        lines="json" if json else "readable",
        pcap=path_or_output(pcap),
        csv=path_or_output(csv),
        csi=csi,
        annotations=annotate,
        details=details,
        vectors=vectors,
        excerpts=excerpts,
        html=html,
        listed=None if frames is None else FrameChoice(frames),
    )
    if frames is not None and not (details or vectors or excerpts):
        tell(
            "--frames chooses the frames for --details, and does nothing without it, --vectors or --excerpts."
        )
    with closing(open_input(inputs, **vars(reading))) as source:
        DecodeRun(
            source,
            wanted,
            receiver,
            runtime,
            baseband,
            is_rate_given=reading.rate is not None,
            addresses=chosen.address or (),
        ).run()
