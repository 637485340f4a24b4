"""The figures in docs/performance.md, each beside its peer. Run it on a quiet machine."""

import contextlib
import os
import select
import shutil
import subprocess
import sys
import threading
import time
import tty
from collections.abc import Iterator

import numpy as np
import onnxruntime
import pylsl

from accuracy import SCRATCH, simulated
from chromium import open_browser
from lab import ROOT, SOMNOD, TRAIN, Argument, Process, Signal, call, measure, read_signal, wait_for

TRIALS = 600
# The priority that the systemd unit gives. It takes root.
AS_SERVICE = ["nice", "-n", "-10"]


def nrem(rate: int) -> Signal:
    """Four and a half minutes of a sleeping mouse."""
    call(SOMNOD, "simulate", SCRATCH / "nrem.edf", "--hours", 0.075, "--rate", rate, "--early-rem")
    return read_signal(SCRATCH / "nrem.edf")[0]


def network() -> None:
    model, recording = SCRATCH / "grieger.onnx", simulated(1, 1)
    call(
        TRAIN,
        "train",
        ROOT / "config/recipes/grieger.toml",
        "--out",
        model,
        *["--mice", "2", "--hours", "0.05", "--passes", "1", "--steps", "1", "--batch", "2"],
    )
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session, window = (
        onnxruntime.InferenceSession(model, options),
        np.random.default_rng(1).normal(size=(1, 1, 1920)).astype(np.float32),
    )
    own, theirs = [], []
    for _ in range(5):
        own.append(float(call(SOMNOD, "trace", recording, "--model", model, "--timing").stdout))
        began = time.perf_counter()
        for _ in range(1000):
            session.run(None, {"signal": window})
        theirs.append((time.perf_counter() - began) / 1000)
    print(
        f"Grieger update: {1e3 * min(own):.3f} ms; onnxruntime window {1e3 * min(theirs):.2f} ms; {min(theirs) / min(own):.1f} times cheaper"
    )
    print(f"built-in update: {1e6 * float(call(SOMNOD, 'trace', recording, '--timing').stdout):.0f} us")


@contextlib.contextmanager
def terminal() -> Iterator[tuple[int, int]]:
    master, slave = os.openpty()
    tty.setraw(slave)
    yield master, slave
    os.close(master)
    os.close(slave)


def round_trip(into: int, out: int, data: bytes) -> float:
    """Seconds until anything comes back."""
    while select.select([out], [], [], 0)[0]:
        os.read(out, 65536)
    began = time.perf_counter()
    os.write(into, data)
    return time.perf_counter() - began if select.select([out], [], [], 0.08)[0] else np.nan


def latency_of(animals: int) -> None:
    """All animals share one stream, so their updates fall due together, and all have outputs."""
    rows = [(",".join([f"{eeg:.0f},{emg:.0f}"] * animals) + "\n").encode() for eeg, emg in nrem(128).T]
    rules = ",".join(
        f'{{name="r{n}",stage="NREM",threshold=1e-4,hold=0,delay={25 + n / 4},duration=0.02,outputs=["o"]}}'
        for n in range(TRIALS)
    )
    shutil.rmtree(SCRATCH / "recorded", ignore_errors=True)
    with (
        terminal() as amplifier,
        terminal() as box,
        terminal() as others,
        terminal() as echo_in,
        terminal() as echo_out,
        contextlib.ExitStack() as stack,
    ):
        (SCRATCH / "lab.toml").write_text(
            f"""http.listen = "127.0.0.1:0"
            lsl.outlets = {str(animals == 1).lower()}
            scoring.warm_up = 0
            {'record.dir = "recorded"' if animals > 1 else ""}
            source.s = {{ type = "serial", port = "{os.ttyname(amplifier[1])}", device = "ascii", rate = 128 }}
            output.o = {{ type = "serial", port = "{os.ttyname(box[1])}", on = "H", off = "L", settle = 0 }}
            animal.timed = {{ eeg = 1, emg = 2, rule = [{rules}] }}
            """
            + "".join(
                f"""animal.m{n} = {{ eeg = {2 * n + 1}, emg = {2 * n + 2}, rule = [{{ outputs = ["o{n}"] }}] }}
                output.o{n} = {{ type = "serial", port = "{os.ttyname(others[1])}", on = [{n}], off = [], settle = 0 }}
                """
                for n in range(1, animals)
            )
        )
        browser = stack.enter_context(open_browser()) if animals > 1 else None
        daemon = stack.enter_context(Process(*AS_SERVICE, SOMNOD, "run", SCRATCH / "lab.toml", keep=False))
        stack.callback(subprocess.Popen([*AS_SERVICE, "cat"], stdin=echo_in[1], stdout=echo_out[1]).kill)
        if browser:
            browser.get(daemon.url("#timed"))
        time.sleep(1)
        # The first line is thrown away, and sample 30 of each 32 completes an update.
        os.write(amplifier[0], b"".join([rows[0], *rows[:31]]))
        own, echo, start = [], [], time.monotonic()
        for tick in range(1, TRIALS + 150):
            chunk = rows[32 * tick - 1 : 32 * tick + 31]
            os.write(amplifier[0], b"".join(chunk)[:-1])
            time.sleep(max(0, start + tick / 4 - 0.1 - time.monotonic()))
            echo.append(round_trip(echo_in[0], echo_out[0], b"\n"))
            time.sleep(max(0, start + tick / 4 - time.monotonic()))
            own.append(round_trip(amplifier[0], box[0], b"\n"))
    (median, p99), (echo_median, echo_p99) = (1e3 * np.nanpercentile(times, [50, 99]) for times in (own, echo))
    print(
        f"{animals} animals, {np.isfinite(own).sum()} of {TRIALS} stimuli: median {median:.2f} ms, p99 {p99:.2f} ms;"
        f" echo {echo_median:.2f} and {echo_p99:.2f} ms; p99 over the echo {p99 - echo_p99:.2f} ms"
    )


def latency() -> None:
    latency_of(1)


def crowd() -> None:
    latency_of(64)


def load_of(animals: int, outlets: bool) -> float:
    """pylsl sends 20 ms chunks at 1 kHz. Returns the daemon's peak memory in MB."""
    name, samples = f"load-{animals}-{outlets}", np.tile(nrem(1000)[:, :40_000].T, animals).astype(np.float32)
    (SCRATCH / "lab.toml").write_text(
        f'http.listen = "127.0.0.1:0"\nlsl.outlets = {str(outlets).lower()}\nsource.s = {{ type = "lsl", name = "{name}" }}\n'
        + "".join(f"animal.m{n} = {{ eeg = {2 * n + 1}, emg = {2 * n + 2} }}\n" for n in range(animals))
    )
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "EEG", 2 * animals, 1000, "float32", name))
    reader = f"import pylsl\ni = pylsl.StreamInlet(pylsl.resolve_byprop('name', '{name}')[0])\nb = bytearray({8192 * animals})\nwhile 1: i.pull_chunk(1, 20, b)"

    def send() -> None:
        start = time.monotonic()
        for first in range(0, len(samples), 20):
            time.sleep(max(0, start + first / 1000 - time.monotonic()))
            outlet.push_chunk(samples[first : first + 20])

    with Process(SOMNOD, "run", SCRATCH / "lab.toml", keep=False) as daemon:
        wait_for(outlet.have_consumers)
        with Process(sys.executable, "-c", reader) as peer:
            (sender := threading.Thread(target=send)).start()
            time.sleep(8)
            before = np.array([daemon.cpu_seconds(), peer.cpu_seconds()])
            time.sleep(30)
            own, theirs = (np.array([daemon.cpu_seconds(), peer.cpu_seconds()]) - before) / 30
            sender.join()
        time.sleep(2)
        memory, lost = daemon.status("VmHWM") / 1024, animals * len(samples) - daemon.metric("samples_total")
        print(
            f"{animals} animals, outlets {'on' if outlets else 'off'}: {own:.3f} cores (pylsl only receiving: {theirs:.3f}), {memory:.1f} MB"
            f", {lost:.0f} samples lost, {daemon.metric('dropped_total'):.0f} messages dropped"
        )
    return memory


def load() -> None:
    for outlets in (False, True):
        one, many = load_of(1, outlets), load_of(256, outlets)
        print(f"   {(many - one) / 255:.2f} MB for each further animal")


def score() -> None:
    day, days = simulated(9001, 24), SCRATCH / "ten-days.edf"
    content = day.read_bytes()
    days.write_bytes(content[:236] + b"864000  " + content[244:1024] + 10 * content[1024:])
    peer: list[Argument] = [
        sys.executable,
        "-m",
        "somnus.predict",
        "--score",
        day,
        "--eeg",
        1,
        "--emg",
        2,
        "--out",
        SCRATCH / "somnus.csv",
    ]
    rounds = [(measure(SOMNOD, "score", day), measure(*peer), measure(SOMNOD, "score", days)) for _ in range(5)]
    own, theirs, longer = np.median(rounds, axis=0)
    print(
        f"24 h: {own[0]:.2f} s, {own[1]:.0f} MB; Somnus {theirs[0]:.2f} s, {theirs[1]:.0f} MB; time ratio {own[0] / theirs[0]:.2f}"
    )
    print(f"240 h: {longer[0] / own[0]:.1f} times the time, {longer[1]:.0f} MB")
    days.unlink()


if __name__ == "__main__":
    SCRATCH.mkdir(parents=True, exist_ok=True)
    for benchmark in (network, score, load, latency, crowd):
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
