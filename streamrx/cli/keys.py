"""`streamrx keys`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from streamrx.cli.console import tell
from streamrx.errors import InputError


def keys(
    topology: Annotated[Path, Argument(help="A topology with a `keys` folder.", metavar="TOPOLOGY")],
) -> None:
    """Make the CURVE keys that a topology's supervisor and nodes lack."""
    from streamrx.runtime.workers.topology import read_topology
    from streamrx.transport.keys import PUBLIC_SUFFIX, SECRET_SUFFIX, write_key_pair

    layout = read_topology(topology)
    if (folder := layout.keys) is None:
        raise InputError(f'{topology}: keys: is missing. Add keys = "keys" at the top, to name their folder.')
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in layout.nodes:
            if any((folder / f"{name}{suffix}").exists() for suffix in (PUBLIC_SUFFIX, SECRET_SUFFIX)):
                tell(f"Kept the key of {name}.")
            else:
                write_key_pair(folder, name)
                tell(f"Made a key for {name}.")
    except OSError as error:
        raise InputError(f"cannot write keys in {folder}: {error.strerror}") from None
    tell(f"Give every machine all of {folder}/*{PUBLIC_SUFFIX}, and only its own NAME{SECRET_SUFFIX}.")
