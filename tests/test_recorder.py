"""Recorded runs, read by other people's code, through kills, restarts and a full disk."""

import contextlib
import csv
import json
import random
import signal
import time
from pathlib import Path

import edfio
import mne
import numpy as np
import pyedflib
import pytest

from lab import SOMNOD, Process, call, only, somnod, stages, wait_for, write_signal
from rig import Amplifier


def open_everywhere(path):
    """The signal and the annotations, once three readers agree on them."""
    with pyedflib.EdfReader(str(path)) as reader:
        values, texts = (
            np.array([reader.readSignal(n) for n in range(reader.signals_in_file)]),
            list(reader.readAnnotations()[2]),
        )
    second = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path)
    assert np.allclose(second.signals[0].data[: values.shape[1]], values[0], atol=1e-6)
    assert mne.io.read_raw(path, verbose="error").n_times >= values.shape[1]
    return values, texts


def journal(folder, run=-1):
    return [json.loads(line) for line in sorted(folder.glob("run-*/journal.jsonl"))[run].read_text().splitlines()]


def serial(amplifier, rule=""):
    return f"""record.dir = "out"
        source.s = {{ type = "serial", port = "{amplifier.path}", device = "ascii", rate = 128 }}
        animal.m1.rule = [{{ {rule} }}]"""


@pytest.mark.parametrize(("form", "step"), [("bdf", 0.01), ("edf", 0.4)])
def test_files_rotate_hold_the_signal_and_score_again_to_the_same_stages(mouse, samples, config, tmp_path, form, step):
    events = somnod(
        "run",
        config(f"""record = {{ dir = "out", format = "{form}", rotate = 600 }}
        source.s = {{ type = "file", path = "{mouse}", speed = 0 }}
        animal."../a b" = {{}}"""),
    )
    files = [open_everywhere(path) for path in sorted(tmp_path.glob(f"out/run-*/*.{form}"))]
    assert len(files) >= 3 and max(values.shape[1] for values, _ in files) == 600 * 128
    if form == "bdf":
        assert np.allclose(np.concatenate([values for values, _ in files], axis=1), samples, atol=step)
    texts = [text for _, own in files for text in own]
    assert (
        sorted(text for text in texts if " " not in text and text != "gap") == sorted(stages(events))
        and "trigger rem-onset" in texts
    )
    lines = journal(tmp_path / "out")
    assert (
        lines[0]["format"] == 1
        and "../a b" in lines[0]["config"]["animal"]
        and len(only(lines, "scoring")[0]["sha256"]) == 64
    )
    assert [line for line in lines if "animal" in line and "at" in line] == events
    again = stages(somnod("score", tmp_path / "out"))
    assert sum(a != b for a, b in zip(again, stages(events), strict=True)) <= (0 if form == "bdf" else 3)


def test_gaps_and_invalid_samples_are_played_again(samples, config, tmp_path):
    amplifier = Amplifier(tmp_path / "port", samples, 128, 200)
    amplifier.change = lambda chunk: chunk * (np.nan if 100 <= amplifier.time < 110 else 1)
    with Process(SOMNOD, "run", config(serial(amplifier))) as daemon:
        daemon.expect("epoch", start=196)
        amplifier.unplug()
        daemon.expect("source", state="down")
        amplifier.plug()
        daemon.expect("gap")
        daemon.expect("epoch", start=208)
        daemon.end()
    again = somnod("score", tmp_path / "out")
    assert stages(again) == stages(daemon.events) and "Artifact" in stages(again)
    assert only(again, "gap")[0]["duration"] == pytest.approx(only(daemon.events, "gap")[0]["duration"], abs=1e-3)


def test_every_file_opens_after_a_kill_and_nothing_is_overwritten(config, tmp_path):
    path, rng, kept = (
        config('record.dir = "out"\nsource.s = { type = "simulator", speed = 0 }\nanimal.m1 = {}'),
        random.Random(1),
        {},
    )
    for _ in range(8):
        with Process(SOMNOD, "run", path) as daemon:
            daemon.expect("epoch", 5)
            time.sleep(rng.uniform(0, 0.2))
        assert all(file.read_bytes() == content for file, content in kept.items())
        kept = {file: file.read_bytes() for file in tmp_path.glob("out/run-*/*.bdf")}
    assert len(kept) >= 6 and all(open_everywhere(file)[0].size for file in kept)
    assert stages(somnod("score", tmp_path / "out"))
    # A kill may also fall between a record and its count in the header, or within a record.
    file, content = max(kept.items(), key=lambda item: len(item[1]))
    file.write_bytes(content[:236] + b"%-8d" % (int(content[236:244]) - 2) + content[244:-100])
    assert open_everywhere(file)[0].size


def test_a_kill_loses_under_two_seconds_and_a_restart_keeps_calibration_and_limits(samples, config, tmp_path):
    amplifier = Amplifier(tmp_path / "first", samples, 128, 286)
    with Process(SOMNOD, "run", config(serial(amplifier, "refractory = 3000"))) as daemon:
        daemon.expect("trigger")
        refused = call(SOMNOD, "run", tmp_path / "lab.toml", check=False)
        assert refused.returncode == 1 and "another somnod is recording" in refused.stderr
        wait_for(lambda: '"trials":1' in (tmp_path / "out/m1.state.json").read_text())
        amplifier.paused = True
        time.sleep(1)
        daemon.end(signal.SIGKILL)
    assert (
        amplifier.time - sum(open_everywhere(file)[0].shape[1] for file in tmp_path.glob("out/run-*/*.bdf")) / 128 < 2
    )
    amplifier = Amplifier(tmp_path / "second", samples[:, 128 * 240 :], 128, 46)
    with Process(
        SOMNOD, "run", config(serial(amplifier, "refractory = 3000")), env={"TZ": "Pacific/Auckland"}
    ) as daemon:
        assert daemon.expect("epoch")["calibrated"] and daemon.expect("suppressed")["reason"] == "refractory"
        daemon.end()
    assert stages(somnod("score", sorted(tmp_path.glob("out/run-*"))[1])) == stages(daemon.events)


def test_a_full_disk_is_reported_and_recording_resumes(config, small_disk):
    path = config(f'record.dir = "{small_disk}/out"\nsource.s = {{ type = "simulator", speed = 30 }}\nanimal.m1 = {{}}')
    with Process(SOMNOD, "run", path) as daemon:
        daemon.expect("epoch", 3)
        with contextlib.suppress(OSError):
            (small_disk / "filler").write_bytes(bytes(17 << 20))
        wait_for(lambda: daemon.metric("recording_up") == 0 and daemon.metric("disk_free_bytes") < 1e5)
        daemon.expect("epoch", len(stages(daemon.events)) + 30)
        assert "No space left" in daemon.log and daemon.get("healthz")[0] == 503
        (small_disk / "filler").unlink()
        wait_for(lambda: daemon.get("healthz")[0] == 200)
        daemon.end()
    assert len([open_everywhere(file) for file in small_disk.glob("out/run-*/*.bdf")]) >= 2
    assert stages(journal(small_disk / "out")) == stages(daemon.events) and only(
        somnod("score", small_disk / "out"), "gap"
    )


def test_a_disk_that_hangs_is_reported_and_scoring_goes_on(config, tmp_path):
    (tmp_path / "out").mkdir()
    # The recorder blocks on opening this pipe when it first saves the state.
    call("mkfifo", tmp_path / "out/m1.state.json.partial")
    with Process(
        SOMNOD, "run", config('record.dir = "out"\nsource.s = { type = "simulator", speed = 30 }\nanimal.m1 = {}')
    ) as daemon:
        wait_for(lambda: "it is slow" in daemon.log)
        daemon.expect("epoch", len(stages(daemon.events)) + 10)
        assert daemon.metric("recording_backlog_seconds") > 2


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_the_report_counts_stages_and_trials_and_draws(config, browser, tmp_path):
    name = "=<img src=x onerror=alert(1)>"
    events = somnod(
        "run",
        config(f"""record.dir = "out"
        source.s = {{ type = "simulator", speed = 0, hours = 6, rate = 128 }}
        animal."{name}".rule = [{{ sham = 0.5 }}]"""),
    )
    report = tmp_path / "report"
    call(SOMNOD, "report", tmp_path / "out", "--out", report, "--start", "2027-01-01T05:00")
    phases = {row["phase"]: row for row in table(report / "phases.csv")}
    assert (
        float(phases["all"]["REM"]) == pytest.approx(stages(events).count("REM") / 15, abs=0.01)
        and phases["all"]["animal"] == f"'{name}"
    )
    assert float(phases["dark"]["Wake"]) == pytest.approx(stages(events)[:1800].count("Wake") / 15, abs=0.01)
    trials = {row["kind"]: int(row["trials"]) for row in table(report / "trial-summary.csv")}
    assert trials == {
        "sham": len(only(events, "trigger", sham=True)),
        "stimulus": len(only(events, "trigger", sham=False)),
    }
    spectra = {float(row["hz"]): row for row in table(report / "spectra.csv")}
    assert float(spectra[2]["NREM"]) > 1.5 * float(spectra[2]["REM"]) and len(table(report / "hours.csv")) == 6
    browser.get((report / "report.html").as_uri())
    assert browser.find_element("tag name", "h2").text == name and len(browser.find_elements("tag name", "canvas")) == 3
    assert not browser.get_log("browser")
    browser.save_screenshot(tmp_path / "report.png")


def test_a_report_needs_no_rem_and_takes_events_labels_or_signal(samples, tmp_path):
    edf, events, labels = (
        write_signal(tmp_path / "a.edf", samples[:, : 128 * 200], 128),
        tmp_path / "a.jsonl",
        tmp_path / "a.tsv",
    )
    events.write_text(call(SOMNOD, "score", edf, "--offline", "--out", labels).stdout, encoding="utf-16")
    for source in (edf, events, labels):
        call(SOMNOD, "report", source, "--out", tmp_path / "report")
        whole = table(tmp_path / "report/phases.csv")[0]
        assert whole["REM"] == "0.00" and float(whole["NREM"]) > 2.5


def test_a_damaged_state_is_kept_aside_and_a_newer_one_is_refused(config, tmp_path):
    path, state = (
        config('record.dir = "."\nsource.s = { type = "simulator", speed = 0, hours = 0.01 }\nanimal.m1 = {}'),
        tmp_path / "m1.state.json",
    )
    state.write_text("{")
    assert "is damaged" in call(SOMNOD, "run", path).stderr and (tmp_path / "m1.state.damaged").read_text() == "{"
    state.write_text('{"format": 2}')
    assert "upgrade somnod" in call(SOMNOD, "run", path, check=False).stderr


def test_setting_the_clock_back_corrupts_nothing(config, tmp_path):
    clock = tmp_path / "clock"
    clock.write_text("+0")
    faked = {
        "LD_PRELOAD": str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))),
        "FAKETIME_TIMESTAMP_FILE": str(clock),
    }
    path = config(
        'record = { dir = "out", rotate = 60 }\nsource.s = { type = "simulator", speed = 60 }\nanimal.m1 = {}'
    )
    with Process(
        SOMNOD, "run", path, env=faked | {"FAKETIME_CACHE_DURATION": "1", "DONT_FAKE_MONOTONIC": "1"}
    ) as daemon:
        first = daemon.expect("epoch", 20)["at"]
        clock.write_text("-2d")
        wait_for(lambda: daemon.events[-1]["at"][:10] < first[:10])
        daemon.expect("epoch", len(daemon.events) + 40)
        assert daemon.end() == 0
    lengths = [open_everywhere(file)[0].shape[1] for file in sorted(tmp_path.glob("out/run-*/*.bdf"))]
    assert set(lengths[:-1]) == {60 * 256} and not only(daemon.events, "gap")
    assert stages(somnod("score", tmp_path / "out")) == stages(daemon.events)


def test_a_config_is_rehearsed_on_one_of_its_own_files(config, tmp_path):
    path = config("""record.dir = "out"
        source.s = { type = "simulator", mice = 2, speed = 0, hours = 0.1 }
        animal."Mäuschen 2" = { eeg = 3, emg = 4 }""")
    live = somnod("run", path)
    assert stages(somnod("score", next(tmp_path.glob("out/run-*/*.bdf")), "--config", path)) == stages(live)
