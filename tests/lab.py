"""What tests and benchmarks share: the programs, recordings, and processes that print events."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import edfio
import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, sosfilt

ROOT = Path(__file__).resolve().parent.parent
BINARIES = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "release"
SOMNOD = Path(os.environ.get("SOMNOD", BINARIES / "somnod"))
TRAIN = Path(os.environ.get("SOMNOD_TRAIN", BINARIES / "somnod-train"))
DATA = Path(os.environ.get("SOMNOD_DATA", ROOT / "data")).resolve()

Json = dict[str, Any]
Signal = NDArray[np.float64]
Argument = str | Path | float
T = TypeVar("T")


def call(*command: Argument, check: bool = True, cwd: Path | None = None) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(
        [str(part) for part in command], capture_output=True, text=True, timeout=3600, check=False, cwd=cwd
    )
    if check and done.returncode != 0:
        raise RuntimeError(f"{command} ended with {done.returncode}:\n{done.stderr}{done.stdout[-2000:]}")
    return done


def somnod(*arguments: Argument) -> list[Json]:
    return [json.loads(line) for line in call(SOMNOD, *arguments).stdout.splitlines()]


def measure(*command: Argument) -> tuple[float, float]:
    """Seconds and peak MB. A child starts with its parent's peak, so a small process starts it."""
    probe = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
    began = time.perf_counter()
    kilobytes = call(sys.executable, "-S", "-c", probe, *command).stdout
    return time.perf_counter() - began, int(kilobytes) / 1024


def only(events: Sequence[Json], kind: str, **fields: object) -> list[Json]:
    return [e for e in events if e["event"] == kind and all(e.get(key) == value for key, value in fields.items())]


def stages(events: Sequence[Json], **fields: object) -> list[str]:
    return [event["stage"] for event in only(events, "epoch", **fields)]


def agreement(one: Sequence[str], other: Sequence[str]) -> float:
    return float(np.mean([a == b for a, b in zip(one, other, strict=False)]))


def labels_of(recording: Path) -> Path:
    return recording.with_name(f"{recording.stem}_events.tsv")


def read_signal(path: Path) -> tuple[Signal, float]:
    """Channels by samples, and the rate."""
    signals = edfio.read_edf(path).signals
    return np.array([channel.data for channel in signals]), float(signals[0].sampling_frequency)


def write_signal(path: Path, channels: Signal, rate: float, record: float = 1.0) -> Path:
    whole = channels.shape[1] - channels.shape[1] % round(rate * record)
    signals = [
        edfio.EdfSignal(row[:whole], rate, label=label) for row, label in zip(channels, ["EEG", "EMG"], strict=False)
    ]
    edfio.Edf(signals, data_record_duration=record).write(path)
    return path


def strange_rig(folder: Path, seed: int) -> Path:
    """An hour of a mouse on a rig far outside the simulator's: theta is filtered away, and the EMG mostly carries EEG."""
    path = folder / f"strange-{seed}.edf"
    call(SOMNOD, "simulate", path, "--hours", 1, "--seed", seed, "--rate", 128)
    (eeg, emg), rate = read_signal(path)
    without_theta = sosfilt(butter(3, [5, 10], "bandstop", fs=rate, output="sos"), eeg)
    return write_signal(path, np.array([without_theta, 0.1 * emg + np.diff(eeg, prepend=0) * abs(eeg) / 20]), rate)


def recipe_with(folder: Path, name: str, **changes: object) -> Path:
    """A copy of a paper's recipe with other values for some keys."""
    lines = (ROOT / f"config/recipes/{name}.toml").read_text().splitlines()
    path = folder / f"{name}.toml"
    path.write_text(
        "\n".join(f"{key} = {changes[key]}" if (key := line.split(" ")[0]) in changes else line for line in lines)
    )
    return path


def wait_for(probe: Callable[[], T], seconds: float = 90) -> T:
    """The first true answer. The limit only ends a test that has already failed."""
    deadline = time.monotonic() + seconds
    while not (answer := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still false: {probe}")
        time.sleep(0.02)
    return answer


class Process:
    """A running program, with its events and log so far."""

    def __init__(self, *command: Argument, env: dict[str, str] | None = None, keep: bool = True) -> None:
        out = subprocess.PIPE if keep else subprocess.DEVNULL
        self.child = subprocess.Popen(
            [str(part) for part in command], stdout=out, stderr=subprocess.PIPE, text=True, env=os.environ | (env or {})
        )
        self.events: list[Json] = []
        self.log = ""
        self.readers = [threading.Thread(target=read, daemon=True) for read in (self._read_events, self._read_log)]
        for reader in self.readers:
            reader.start()

    def _read_events(self) -> None:
        for line in self.child.stdout or []:
            if line.endswith("}\n"):
                self.take(json.loads(line))

    def take(self, event: Json) -> None:
        self.events.append(event)

    def _read_log(self) -> None:
        for line in self.child.stderr or []:
            self.log += line

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self.end(signal.SIGKILL)
        if failure:
            print(
                self.log,
                *[event for event in self.events if event["event"] != "epoch"][-30:],
                *self.events[-2:],
                sep="\n",
            )

    def end(self, how: int | None = signal.SIGTERM) -> int:
        """Sends a signal, if one is given, and waits for the exit code."""
        if how:
            self.child.send_signal(how)
        code = self.child.wait(600)
        for reader in self.readers:
            reader.join()
        return code

    def expect(self, kind: str, count: int = 1, **fields: object) -> Json:
        return wait_for(lambda: only(self.events, kind, **fields)[count - 1 :])[0]

    def url(self, path: str = "") -> str:
        return str(wait_for(lambda: re.findall(r"http://\S+/", self.log))[0]) + path

    def get(self, path: str, **headers: str) -> tuple[int, str]:
        return fetch(self.url(path), **headers)

    def metric(self, name: str, **labels: str) -> float:
        """The sum over the series that have these labels."""
        lines = [line for line in self.get("metrics")[1].splitlines() if re.match(rf"somnod_{name}[ {{]", line)]
        return sum(
            float(line.split()[-1])
            for line in lines
            if all(f'{key}="{value}"' in line for key, value in labels.items())
        )

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.child.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def status(self, key: str) -> float:
        """A figure from /proc, such as VmRSS in kB."""
        return float(re.findall(rf"{key}:\s+(\d+)", Path(f"/proc/{self.child.pid}/status").read_text())[0])


def fetch(url: str, **headers: str) -> tuple[int, str]:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, headers=headers), timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
