"""What a wheel and a source distribution hold."""

import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
INSTALLED_AS = {"streamrx": "streamrx", "stages": "streamrx/stages", "transport": "streamrx/transport"}


def build(kind, source):
    script = f"from setuptools.build_meta import build_{kind}; build_{kind}('{kind}')"
    subprocess.run([sys.executable, "-P", "-c", script], cwd=source, check=True, capture_output=True)
    (built,) = (source / kind).iterdir()
    return built


def installed_by(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name for name in archive.namelist() if ".dist-info/" not in name}


def package_files(checkout):
    examples = {f"streamrx/config/hardware_examples/{name}.toml" for name in ("asic", "fpga", "paper")}
    page = {f"streamrx/page/{name}" for name in ("page.css", "timeline.html", "timeline.js")}
    return {"streamrx/py.typed", *examples, *page} | {
        f"{package}/{path.relative_to(checkout / folder)}"
        for folder, package in INSTALLED_AS.items()
        for path in (checkout / folder).rglob("*.py")
    }


@pytest.fixture
def checkout(tmp_path):
    """A copy, with a subpackage that pyproject.toml cannot know of and a kernel cache to leave out."""
    for folder in INSTALLED_AS:
        shutil.copytree(
            ROOT / folder, tmp_path / folder, symlinks=True, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    for name in ("stages/simd/novel/__init__.py", "streamrx/__pycache__/kernels/old.kernel"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    return tmp_path


@pytest.mark.parametrize("folder", ["stages", "transport"])
def test_the_package_links_to_the_top_level_folder(folder):
    assert (ROOT / "streamrx" / folder).readlink() == Path("..", folder)


@pytest.mark.slow
def test_the_wheel_has_every_module_under_one_top_level_name(checkout):
    assert installed_by(build("wheel", checkout)) == package_files(checkout)


@pytest.mark.slow
def test_the_source_distribution_needs_no_links_and_builds_the_same_wheel(checkout):
    with tarfile.open(build("sdist", checkout)) as archive:
        assert not [member.name for member in archive if member.issym() or member.islnk()]
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # It came with Python 3.11.4.
        archive.extractall(checkout / "unpacked")
    (source,) = (checkout / "unpacked").iterdir()
    assert installed_by(build("wheel", source)) == package_files(checkout)
