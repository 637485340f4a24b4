"""Weeks of eight animals, accelerated, with unplugging, corrupt bytes, stalls, kills and a full disk.

Rushed signal never fires a stimulus, so now and then an amplifier slows to real time across a REM onset, half of the
time with its signal gone flat. A stimulus at any other moment than such a clean onset is a failure.
"""

import argparse
import contextlib
import os
import random
import signal
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pyedflib

from lab import SOMNOD, Json, Process, call, labels_of, only, read_signal, wait_for
from rig import Port

RATE, ANIMALS = 100, 8
seen: Counter[str] = Counter()
failures: list[str] = []


class Box(Port):
    may_fire = False

    def hear(self, data: bytes) -> None:
        seen["stimuli"] += data.count(b"H")
        if b"H" in data and not self.may_fire:
            failures.append(f"{self.path.name} was stimulated on bad data")


class Feeder(Port):
    def __init__(self, folder: Path, number: int, seconds: float, every: float) -> None:
        super().__init__(folder / f"m{number}")
        self.box, self.random = Box(folder / f"box{number}"), random.Random(number)
        self.fed, self.goal, self.every = 0, seconds, every
        path = folder / "mouse.edf"
        call(SOMNOD, "simulate", path, "--hours", 2, "--rate", RATE, "--seed", number + 1, "--early-rem")
        rows = [b"%d,%d\n" % (eeg, emg) for eeg, emg in read_signal(path)[0].T.tolist()]
        self.seconds = [b"".join(rows[first : first + RATE]) for first in range(0, len(rows), RATE)]
        stages = [line.split()[2] for line in labels_of(path).read_text().splitlines()[1:]]
        self.onsets = [4 * n for n in range(60, len(stages) - 5) if stages[n] == "REM" != stages[n - 1]]
        self.faults = ["clean onset", "flat onset", "unplug", "corrupt", "stall"]
        self.faults = self.faults[number % 5 :] + self.faults[: number % 5]
        self.thread = threading.Thread(target=self.feed, daemon=True)

    def send(self, count: int) -> None:
        data = b"".join(self.seconds[(self.fed + n) % len(self.seconds)] for n in range(count))
        while data := self.write(data):
            wait_for(lambda: self.is_open)
        self.fed += count

    def onset(self, clean: bool) -> None:
        self.send((self.random.choice(self.onsets) - 8 - self.fed) % len(self.seconds))
        start = time.monotonic()
        for n in range(20):
            self.box.may_fire = n > 1 and (clean or n < 7)
            rows = (self.seconds[self.fed % len(self.seconds)] if clean or n < 6 else b"0,0\n" * RATE).splitlines(True)
            for part in range(4):
                time.sleep(max(0, start + n + (part + 1) / 4 - time.monotonic()))
                self.write(b"".join(rows[25 * part :][:25]))
            self.fed += 1
        # Signal counts as rushed once it is two seconds ahead.
        self.send(600)
        self.box.may_fire = False

    def feed(self) -> None:
        due = 0.0
        while self.fed < self.goal:
            self.send(300)
            if time.monotonic() < due:
                continue
            self.faults.append(fault := self.faults.pop(0))
            if fault == "unplug":
                self.unplug()
                time.sleep(self.random.uniform(0.1, 2))
                self.plug()
            elif fault == "corrupt":
                self.write(self.random.randbytes(self.random.randrange(1, 3000)))
            elif fault == "stall":
                time.sleep(self.random.uniform(1, 5))
            else:
                self.onset(fault == "clean onset")
            seen[fault] += 1
            due = time.monotonic() + self.random.uniform(0.5, 1.5) * self.every


class Daemon(Process):
    """Checks epochs as they come, and keeps only the other events."""

    def __init__(self, config: Path) -> None:
        self.ends: dict[str, float] = {}
        self.epochs = 0
        super().__init__(SOMNOD, "run", config)

    def take(self, event: Json) -> None:
        if event["event"] == "epoch":
            if event["start"] != self.ends.get(event["animal"], 0):
                failures.append(f"an epoch is missing or repeated before {event}")
            self.ends[event["animal"]] = event["start"] + event["duration"]
            self.epochs += 1
            seen["epochs"] += 1
        elif event["event"] == "source":
            super().take(event)


def archive(disk: Path, everything: bool) -> None:
    """Opens the finished files, and deletes them to make room."""
    for number in range(ANIMALS):
        for path in sorted(disk.glob(f"out/run-*/m{number}_*.bdf"))[: None if everything else -2]:
            with pyedflib.EdfReader(str(path), pyedflib.DO_NOT_READ_ANNOTATIONS) as reader:
                seen["recorded seconds"] += round(reader.file_duration)
            path.unlink()


def soak(folder: Path, days: float, every: float) -> None:
    disk, rng = folder / "disk", random.Random(1)
    feeders = [Feeder(folder, number, 86400 * days, every) for number in range(ANIMALS)]
    config = folder / "lab.toml"
    config.write_text(
        f'http.listen = "127.0.0.1:0"\nlsl.outlets = false\nrecord.dir = "{disk}/out"\n'
        + "".join(
            f"""source.s{n} = {{ type = "serial", port = "{feeder.path}", device = "ascii", rate = {RATE} }}
            output.o{n} = {{ type = "serial", port = "{feeder.box.path}", on = "H", off = "L", settle = 0 }}
            animal.m{n} = {{ source = "s{n}", rule = [{{ outputs = ["o{n}"] }}] }}
            """
            for n, feeder in enumerate(feeders)
        )
    )
    daemon, usage, due = Daemon(config), [], time.monotonic()
    try:
        for feeder in feeders:
            feeder.thread.start()
        while any(feeder.thread.is_alive() for feeder in feeders):
            time.sleep(1)
            archive(disk, False)
            usage.append((daemon.status("VmRSS") / 1024, len(os.listdir(f"/proc/{daemon.child.pid}/fd"))))
            if time.monotonic() < due:
                continue
            # Kills stop early, so that one process lives long enough to show a leak.
            if max(feeder.fed / feeder.goal for feeder in feeders) < 0.2 or not seen["kills"]:
                daemon.end(signal.SIGKILL)
                daemon, usage = Daemon(config), []
                seen["kills"] += 1
            with (disk / "filler").open("wb") as filler, contextlib.suppress(OSError):
                os.posix_fallocate(filler.fileno(), 0, os.statvfs(disk).f_bavail * os.statvfs(disk).f_frsize - 65536)
            time.sleep(2)
            (disk / "filler").unlink()
            seen["full disks"] += 1
            due = time.monotonic() + rng.uniform(1, 2) * every
        seen["failed writes"], dropped = (
            int(daemon.metric("recording_errors_total")),
            daemon.metric("dropped_total", sink="stdout"),
        )
        code = daemon.end()
    finally:
        daemon.end(signal.SIGKILL)
    archive(disk, True)
    with sorted(disk.glob("out/run-*/journal.jsonl"))[-1].open() as journal:
        journalled = sum('"event":"epoch"' in line for line in journal)
    memory, descriptors = zip(
        *[np.median(part, axis=0).round(1).tolist() for part in np.array_split(np.array(usage), 4)], strict=True
    )
    checks = {
        "the daemon ended well": code == 0 and dropped == 0,
        "the journal holds every epoch": journalled == daemon.epochs,
        "epochs reach each animal's end": all(
            abs(daemon.ends[end["animal"]] - end["time"]) < 0.3 for end in only(daemon.events, "source", state="ended")
        ),
        "the signal that was fed was scored": 4 * seen["epochs"] > 0.99 * sum(feeder.fed for feeder in feeders),
        "clean onsets fired": seen["stimuli"] > 0,
        "memory is flat": memory[3] < 1.1 * memory[1] + 5,
        "descriptors are flat": descriptors[3] < descriptors[1] + 2 * ANIMALS,
    }
    failures.extend(f"not so: {name}" for name, holds in checks.items() if not holds)
    print(dict(seen), f"by quarter of the last run: MB {memory}, descriptors {descriptors}", *failures[:20], sep="\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--every", type=float, default=90, help="seconds between one animal's faults")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        disk = Path(name) / "disk"
        disk.mkdir()
        call("mount", "-t", "tmpfs", "-o", f"size={int(400 + 40 * arguments.days)}m", "tmpfs", disk)
        try:
            soak(Path(name), arguments.days, arguments.every)
        finally:
            call("umount", "-l", disk)
    return len(failures)


if __name__ == "__main__":
    raise SystemExit(min(main(), 1))
