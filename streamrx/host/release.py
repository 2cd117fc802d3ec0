"""What tells this release from every other, on any machine. Other releases look for it here, by this name."""

import hashlib
import os
from functools import cache
from importlib.metadata import version
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


@cache
def release() -> str:
    """The version and a digest of the sources, such as `0.2.0+1a2b3c4d5e6f`. A wheel has its checkout's."""
    digest = hashlib.sha256()
    folders = (Path(folder) for folder, _, _ in os.walk(_PACKAGE, followlinks=True))
    for path in sorted(
        each for folder in folders if (folder / "__init__.py").is_file() for each in folder.glob("[!.]*.py")
    ):
        digest.update(
            path.relative_to(_PACKAGE).as_posix().encode() + b"\0" + path.read_bytes().replace(b"\r\n", b"\n")
        )
    return f"{version('streamrx')}+{digest.hexdigest()[:12]}"
