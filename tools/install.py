"""Make .venv and install the checkout into it. Usage: install.py EXTRAS STAMP_FILE STAMP_TEXT."""

import fcntl
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PACKAGE_FOLDERS = "streamrx", "stages", "transport"


def run(*command: str | Path) -> None:
    result = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if result.returncode:
        sys.exit(f"{result.stdout}\nSetting up {VENV} failed; the cause is above.")


def main(extras: str, stamp_file: str, stamp_text: str) -> None:
    stamp = Path(stamp_file)
    VENV.mkdir(exist_ok=True)
    with (VENV / "lock").open("w") as lock:
        # Both ends of a shell pipeline may be first uses.
        fcntl.flock(lock, fcntl.LOCK_EX)
        if stamp.exists() and stamp.read_text() == stamp_text:
            return
        print(f"Setting up {VENV} (once, about a minute) ...", flush=True)
        if not (VENV / "bin" / "pip").exists():
            run(sys.executable, "-m", "venv", VENV)
        python = VENV / "bin" / "python"
        run(python, "-m", "pip", "install", "--no-compile", "-c", "constraints.txt", "-e", f".{extras}")
        # pip would use one core, and compile the libraries' own tests too.
        subprocess.run([python, "-m", "compileall", "-qq", "-j0", "-x", "/tests?/", "lib"], cwd=VENV)
        # Under PYTHONDONTWRITEBYTECODE, every start would otherwise compile the checkout again.
        subprocess.run([python, "-m", "compileall", "-qq", *PACKAGE_FOLDERS], cwd=ROOT)
        stamp.write_text(stamp_text)


if __name__ == "__main__":
    main(*sys.argv[1:])
