"""`streamrx decode`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from streamrx.cli.options import shared_flags
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime


def _option(metavar: str, text: str) -> object:
    return typer.Option(metavar=metavar, help=text)


@shared_flags()
def decode(
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...",
            help="A recording, one file an antenna, - for standard input, or a ZeroMQ sender's tcp://HOST:PORT.",
        ),
    ],
    *,
    format: Annotated[
        str | None,
        _option("TYPE", "ci16_le, cf32_le, ci8, cu8, ... or text. [default: as stated, or inferred]"),
    ] = None,
    rate: Annotated[float | None, _option("HZ", "The sample rate. [default: as stated, or 20e6]")] = None,
    channels: Annotated[int | None, _option("N", "Antennas interleaved sample by sample.")] = None,
    offset: Annotated[float, _option("HZ", "The channel's centre above the recording's.")] = 0.0,
    swap_iq: Annotated[bool, typer.Option("--swap-iq", help="The input has Q before I.")] = False,
    variable: Annotated[str | None, _option("NAME", "The variable to read from a .mat file.")] = None,
    recording: Annotated[str | None, _option("NAME", "The recording to read from a SigMF archive.")] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Keep reading a file as it grows.")] = False,
    idle_timeout: Annotated[float | None, _option("SECONDS", "End a live input after this silence.")] = None,
    replay: Annotated[
        float | None, _option("SPEED", "Play a file as a radio would: 1 is its true rate, 0.1 a tenth.")
    ] = None,
    socket: Annotated[str, _option("KIND", "auto, pull for a PUSH sink, or sub for a PUB sink.")] = "auto",
    json: Annotated[bool, typer.Option("--json", help="Print JSON Lines.")] = False,
    pcap: Annotated[str | None, _option("FILE", "Write pcap with radiotap; - for standard output.")] = None,
    annotate: Annotated[Path | None, _option("FILE", "Write the frames to a new .sigmf-meta file.")] = None,
    details: Annotated[
        Path | None, _option("DIR", "Save estimates, LLRs and constellations, as arrays and pictures.")
    ] = None,
    frames: Annotated[
        str, _option("LIST", "The frames for --details: such as 0,5-8, failed or all.")
    ] = "0-9",
    receiver: Receiver,
    runtime: Runtime,
) -> None:
    """Decode a recording or a live stream, a line a frame."""
    from streamrx.cli.decoding import Decoding
    from streamrx.outputs.destinations import STANDARD_OUTPUT
    from streamrx.outputs.details import FrameChoice
    from streamrx.outputs.writers import Wanted
    from streamrx.sources.opening import open_source

    wanted = Wanted(
        json=json,
        pcap=None if pcap is None else STANDARD_OUTPUT if pcap == "-" else Path(pcap),
        annotations=annotate,
        details=details,
        frames=FrameChoice(frames),
        trace=Path(runtime.trace) if runtime.trace else None,
    )
    source = open_source(
        inputs,
        format=format,
        rate=rate,
        channels=channels,
        follow=follow,
        idle_timeout=idle_timeout,
        replay=replay,
        socket=socket,
        variable=variable,
        recording=recording,
    )
    with closing(source):
        wanted.check(
            [*source.paths, *(Path(path) for path in (runtime.topology, runtime.replay_trace) if path)]
        )
        Decoding(source, wanted, receiver, runtime, offset, swap_iq).run()
