import os
import subprocess

import pytest

from chromium import open_browser
from lab import DATA, SOMNOD, call, read_signal


def pytest_configure():
    if not os.environ.get("SOMNOD_ISOLATED"):
        raise pytest.UsageError("start the tests with tests/run, which keeps LSL off the network")


@pytest.fixture(scope="session")
def data():
    """Other people's recordings, labels and checkpoints."""
    if not (DATA / "recordings").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the public test data, which is not in {DATA}")
    return DATA


@pytest.fixture(scope="session")
def mouse(tmp_path_factory):
    """Half an hour at 128 Hz, with NREM until 280 s and REM from 296 s to 386 s."""
    path = tmp_path_factory.mktemp("mouse") / "mouse.edf"
    call(SOMNOD, "simulate", path, "--hours", 0.5, "--seed", 1, "--rate", 128, "--early-rem")
    return path


@pytest.fixture(scope="session")
def samples(mouse):
    return read_signal(mouse)[0]


@pytest.fixture
def config(tmp_path):
    """Writes a config with a free HTTP port and no LSL outlets."""

    def write(text):
        path = tmp_path / "lab.toml"
        path.write_text(f'http.listen = "127.0.0.1:0"\nlsl.outlets = false\n{text}')
        return path

    return write


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    call("mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk)
    yield disk
    subprocess.run(["umount", "-l", disk], check=True)


@pytest.fixture
def browser():
    with open_browser() as driver:
        yield driver
