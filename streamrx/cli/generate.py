"""`streamrx generate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamrx.cli.console import progress_bar, tell

Mcs = Annotated[int, Option(help="HT MCS, 0 to 31.", metavar="N")]
Bytes = Annotated[int, Option("--bytes", help="Length of each MPDU, with its FCS.", metavar="N")]
Snr = Annotated[float, Option(help="Per receive antenna and used tone; inf for no noise.", metavar="DB")]
Rx = Annotated[int | None, Option(help="Receive antennas, up to 8. [default: one a stream]", metavar="N")]
Channel = Annotated[
    str, Option(help="exponential (50 ns), exponential:NS, tgn-b, tgn-d, tgn-e or awgn.", metavar="NAME")
]
Packets = Annotated[int, Option(help="Frames to send.", metavar="N")]
Seed = Annotated[int, Option(help="Payloads, channels and noise all follow from it.", metavar="N")]


def generate(
    out: Annotated[Path, Argument(help="The recording to write.", metavar="OUT.sigmf-meta")],
    mcs: Mcs = 11,
    packets: Packets = 100,
    length: Bytes = 1000,
    snr: Snr = 25.0,
    rx: Rx = None,
    channel: Channel = "exponential",
    cfo: Annotated[float, Option(help="Carrier offset.", metavar="HZ")] = 0.0,
    clock_ppm: Annotated[float, Option(help="How fast the sender's clock runs.", metavar="PPM")] = 0.0,
    doppler: Annotated[float, Option(help="The largest Doppler shift.", metavar="HZ")] = 0.0,
    legacy_rate: Annotated[int | None, Option(help="Send legacy frames, not HT.", metavar="MBPS")] = None,
    short_gi: Annotated[bool, Option("--short-gi", help="Use the 400 ns guard interval.")] = False,
    ampdu: Annotated[int | None, Option(help="Aggregate N MPDUs in each frame.", metavar="N")] = None,
    seed: Seed = 0,
) -> None:
    """Write a SigMF capture, with the frames sent as annotations."""
    from streamrx.outputs.recording import write_recording
    from streamrx.traffic import Traffic

    traffic = Traffic(
        mcs=mcs,
        legacy_rate=legacy_rate,
        packets=packets,
        bytes=length,
        ampdu=ampdu,
        short_gi=short_gi,
        snr=snr,
        rx=rx,
        channel=channel,
        doppler_hz=doppler,
        cfo=cfo,
        clock_ppm=clock_ppm,
        seed=seed,
    )
    with progress_bar("Generating") as progress:
        written = write_recording(out, traffic, progress)
    tell(f"Wrote {written}: frames {packets}, antennas {traffic.antennas}, 20 MS/s.")
