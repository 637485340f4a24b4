"""Stand-ins for lab hardware on pseudo-terminals. They share no code with somnod."""

import contextlib
import os
import select
import threading
import time
import tty
from collections.abc import Callable
from pathlib import Path

from lab import Signal, wait_for


class Port:
    """The device's end of a serial port named `path`. It keeps what it is sent."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.received = b""
        self.plug()

    def plug(self) -> None:
        self.master, slave = os.openpty()
        tty.setraw(slave)
        os.set_blocking(self.master, False)
        self.path.symlink_to(os.ttyname(slave))
        os.close(slave)
        self.plugged, self.is_open = True, False
        self.reader = threading.Thread(target=self._read, daemon=True)
        self.reader.start()

    def unplug(self) -> None:
        self.plugged = False
        self.reader.join()
        self.path.unlink()
        os.close(self.master)

    def _read(self) -> None:
        while self.plugged:
            try:
                if select.select([self.master], [], [], 0.05)[0]:
                    self.hear(os.read(self.master, 4096))
                self.is_open = True
            except OSError:
                self.is_open = False
                time.sleep(0.02)

    def hear(self, data: bytes) -> None:
        self.received += data

    def write(self, data: bytes) -> bytes:
        """Returns what was left when the host went away."""
        while data and self.plugged and self.is_open:
            with contextlib.suppress(OSError):
                select.select([], [self.master], [], 0.05)
                data = data[os.write(self.master, data) :]
        return data


def lines(samples: Signal) -> bytes:
    return "".join(f"{eeg:.2f},{emg:.2f}\n" for eeg, emg in samples.T.tolist()).encode()


class Amplifier(Port):
    """Sends lines of EEG and EMG: at once up to the second `rush`, and then in real time."""

    def __init__(self, path: Path, samples: Signal, rate: int, rush: float) -> None:
        super().__init__(path)
        self.samples, self.rate, self.rush = samples, rate, rush
        self.time = 0.0
        self.paused = False
        self.change: Callable[[Signal], Signal] = lambda chunk: chunk
        threading.Thread(target=self._send, daemon=True).start()

    def _send(self) -> None:
        wait_for(lambda: self.is_open)
        time.sleep(0.3)
        step, due = self.rate // 16, time.monotonic()
        for first in range(0, self.samples.shape[1], step):
            while self.paused:
                time.sleep(0.01)
            self.time = first / self.rate
            due = time.monotonic() if self.time < self.rush else due + step / self.rate
            time.sleep(max(0, due - time.monotonic()))
            self.write(lines(self.change(self.samples[:, first : first + step])))


class PulsePal(Port):
    """A Pulse Pal 2, by the command list in Sanworks' firmware."""

    def __init__(self, path: Path) -> None:
        self.parameters: dict[tuple[int, int], int] = {}
        self.actions: list[str] = []
        super().__init__(path)

    def hear(self, data: bytes) -> None:
        self.received += data
        while len(command := self.received) >= 2:
            code = command[2] if len(command) > 2 else 0
            size = {72: 2, 80: 2, 77: 3, 74: 4 + (2 if code in (2, 3, 17) else 4 if 4 <= code <= 11 else 1)}[command[1]]
            if len(command) < size or command[0] != 213:
                return
            self.received, self.is_open = command[size:], True
            if command[1] == 72:
                self.write(b"K" + (21).to_bytes(4, "little"))
            elif command[1] == 74:
                self.parameters[command[3], code] = int.from_bytes(command[4:size], "little")
                self.write(b"\x01")
            else:
                self.actions.append("abort" if command[1] == 80 else f"start {code:04b}")
