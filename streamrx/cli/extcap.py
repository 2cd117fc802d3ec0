"""`streamrx extcap`, as users run it. Wireshark's own calls go straight to `streamrx.wireshark.protocol`."""

import os
from pathlib import Path
from typing import Annotated

from streamrx.cli.console import tell
from streamrx.cli.flags import flag
from streamrx.errors import InputError
from streamrx.wireshark import launcher

_SUBJECT = "Options"


def extcap(
    install: Annotated[bool, flag(None, "Put it where Wireshark looks.", _SUBJECT, "--install")] = False,
    uninstall: Annotated[bool, flag(None, "Take it away again.", _SUBJECT, "--uninstall")] = False,
    folder: Annotated[
        Path | None, flag("DIR", "Wireshark's extcap folder.  [default: your personal ones]", _SUBJECT)
    ] = None,
) -> None:
    """Make radios and recordings capture interfaces of Wireshark.

    Wireshark then runs this command with --extcap-interfaces, --capture and the like.
    """
    if install == uninstall:
        raise InputError("Give either --install or --uninstall. All else is for Wireshark to give.")
    folders = [folder] if folder else launcher.personal_folders()
    if uninstall:
        removed = [f"Removed {path}." for path in launcher.uninstall(folders)]
        tell("\n".join(removed) or "It was not installed.")
        return
    for path in launcher.install(folders):
        tell(f"Wrote {path}.")
    if os.geteuid() == 0 and os.environ.get("SUDO_USER") and not folder:
        tell("Those are for a Wireshark that runs under sudo too. For your own, install without sudo.")
    tell("Restart Wireshark, or press F5 there. It then lists streamrx-radio and streamrx-file.")
