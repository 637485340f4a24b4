"""The signal path against scipy, the networks against onnxruntime, and the built-in models on real recordings."""

import json
import os
import re
import subprocess

import numpy as np
import pytest
from scipy import signal

from lab import (
    ROOT,
    SOMNOD,
    Process,
    agreement,
    call,
    fetch,
    labels_of,
    only,
    read_signal,
    somnod,
    stages,
    wait_for,
    write_signal,
)
from onnx_check import largest_difference


@pytest.mark.parametrize(("rate", "record"), [(100, 1), (256, 1), (1000 / 1.008, 1.008), (30000, 1)])
def test_filters_match_scipy(tmp_path, rate, record):
    noise = signal.lfilter([1], [1, -np.exp(-200 / rate)], np.random.default_rng(1).normal(size=(2, int(rate * 12))))
    path = write_signal(tmp_path / "noise.edf", noise + 40, rate, record)
    eeg, emg = (row - row[0] for row in read_signal(path)[0])

    def butterworth(order, hz, kind, x):
        return signal.sosfilt(signal.butter(order, hz, kind, fs=rate, output="sos"), x)

    envelope = signal.bilinear([1], np.polymul(*[[1 / (2 * rate * np.tan(np.pi * 12 / rate)), 1]] * 2), rate)
    expected = [
        butterworth(4, 25.6, "low", butterworth(2, 0.5, "high", eeg)),
        signal.lfilter(*envelope, abs(butterworth(4, 25, "high", emg))),
    ]
    got = np.concatenate([tick["filtered"] for tick in somnod("trace", path, "--notch", "off")], axis=1)
    for own, theirs in zip(got, expected, strict=True):
        assert np.allclose(
            own, np.interp(np.arange(len(own)) / 64, np.arange(len(theirs)) / rate, theirs), atol=1e-3 * theirs.std()
        )


@pytest.mark.parametrize("hz", [50, 60])
def test_the_notch_keeps_mains_out_of_the_emg(tmp_path, hz):
    hum = np.sin(2 * np.pi * hz * np.arange(5000) / 500) + np.random.default_rng(1).normal(0, 0.01, (2, 5000))
    path = write_signal(tmp_path / "hum.edf", hum, 500)
    level = {
        notch: np.mean(somnod("trace", path, "--notch", notch)[-1]["filtered"][1]) for notch in (hz, "both", "off")
    }
    assert max(level[hz], level["both"]) < 0.02 * level["off"]


@pytest.mark.parametrize(("model", "flags"), [("eeg-emg", []), ("eeg", ["--emg", "none"]), ("eeg-emg", ["--windowed"])])
def test_tract_agrees_with_onnxruntime(mouse, model, flags):
    assert largest_difference(ROOT / f"models/{model}.onnx", somnod("trace", mouse, *flags)[:2000]) < 1e-4


@pytest.mark.parametrize(("name", "onset"), [("chen-1", 1060), ("chen-2", 940)])
def test_the_built_in_model_agrees_with_the_model_labels_and_triggers_in_rem(data, name, onset):
    path = data / f"recordings/{name}.edf"
    [figures] = somnod("eval", path, "--labels", labels_of(path), "--json")
    assert figures["accuracy"] >= 0.97 and figures["classes"]["REM"]["recall"] > 0.9
    assert [event for event in only(somnod("score", path), "trigger") if onset - 40 <= event["time"] <= onset + 4]


@pytest.mark.parametrize("name", ["chen-1", "chen-2", "shen"])
def test_the_eeg_alone_agrees_with_the_model_labels(data, name):
    path = data / f"recordings/{name}.edf"
    assert somnod("eval", path, "--labels", labels_of(path), "--emg", "none", "--json")[0]["accuracy"] >= 0.9


@pytest.mark.parametrize("flags", [[], ["--emg", "none"]])
@pytest.mark.parametrize("name", ["chen-1", "chen-2", "shen"])
def test_nothing_fires_in_spans_labelled_wake_or_nrem(data, name, flags):
    path = data / f"recordings/{name}.edf"
    [figures] = somnod("eval", path, "--labels", labels_of(path), "--json", *flags)
    assert figures["closed_loop"]["false_triggers"] == 0


def test_a_real_recording_keeps_its_stages_at_128_hz(data, tmp_path):
    path = data / "recordings/chen-2.edf"
    slower = write_signal(tmp_path / "slower.edf", signal.resample_poly(read_signal(path)[0], 16, 25, axis=1), 128)
    assert agreement(stages(somnod("score", slower)), stages(somnod("score", path))) >= 0.98


def test_recordings_without_sleep_fire_nothing(data):
    for name, *flags in [["seizures"], ["shen"], *(["misleep", "--eeg", n, "--emg", n % 4 + 1] for n in range(1, 5))]:
        assert not only(somnod("score", data / f"recordings/{name}.edf", *flags), "trigger")


def test_units_do_not_matter(mouse, samples, tmp_path):
    for factor in (1e-6, 1000):
        scaled = somnod("score", write_signal(tmp_path / "scaled.edf", samples * factor, 128))
        assert agreement(stages(scaled), stages(somnod("score", mouse))) > 0.99


def test_eval_counts_what_score_prints(mouse):
    labels = [line.split("\t")[2].replace("PreREM", "NREM") for line in labels_of(mouse).read_text().splitlines()[1:]]
    for flags in ([], ["--offline"]):
        events = somnod("score", mouse, *flags)
        pairs = [
            (a, b.replace("PreREM", "NREM")) for a, b in zip(labels, stages(events), strict=True) if a != "Artifact"
        ]
        [figures] = somnod("eval", mouse, "--labels", labels_of(mouse), "--json", *flags)
        assert figures["accuracy"] == pytest.approx(np.mean([a == b for a, b in pairs])) and figures["accuracy"] > 0.9
        assert figures["closed_loop"]["triggers"] == len(only(events, "trigger")) > 0
    table = call(SOMNOD, "eval", mouse, "--labels", labels_of(mouse)).stdout
    settings = [[float(cell) for cell in line.split()[:2]] for line in table.splitlines()[-25:]]
    assert "kappa" in table and np.allclose(settings, [[row["threshold"], row["hold"]] for row in figures["sweep"]])


def test_score_rehearses_the_rules_of_a_config(mouse, config):
    path = config('source.s.type = "simulator"\nanimal.a.rule = [{ name = "late", delay = 30, sham = 1.0 }]')
    late, prompt = (
        only(somnod("score", mouse, "--config", path), "trigger")[0],
        only(somnod("score", mouse), "trigger")[0],
    )
    assert (late["animal"], late["rule"], late["sham"], late["time"]) == ("a", "late", True, prompt["time"] + 30)


def test_the_demo_shows_a_rem_onset_within_a_minute_at_its_speed():
    events = somnod("demo", "--speed", 0, "--hours", 0.2, "--listen", "off")
    assert only(events, "trigger", animal="m1")[0]["time"] / 20 < 60 and len(only(events, "epoch")) == 4 * 180


def test_one_file_feeds_eight_animals(data, config):
    path = data / "recordings/faster2-8-mice.edf"
    animals = "".join(f'animal.m{n} = {{ eeg = "EEG{n:02}", emg = "EMG{n:02}" }}\n' for n in range(9, 17))
    events = somnod("run", config(f'source.s = {{ type = "file", path = "{path}", speed = 0 }}\n{animals}'))
    for n in (9, 16):
        assert stages(events, animal=f"m{n}") == stages(
            somnod("score", path, "--eeg", f"EEG{n:02}", "--emg", f"EMG{n:02}")
        )
    assert "EEG09 (1)" in call(SOMNOD, "score", path, check=False).stderr


@pytest.mark.parametrize("state", ["closed", "blocked"])
def test_scoring_goes_on_whatever_becomes_of_stdout(config, state):
    path = config('source.s = { type = "simulator", speed = 0, rate = 100 }\nanimal.m1 = {}')
    reader, writer = os.pipe()
    with subprocess.Popen([SOMNOD, "run", path], stdout=writer, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            if state == "closed":
                os.close(reader)
            url = next(line for line in daemon.stderr if "http://" in line).split()[-1]
            wait_for(lambda: re.search(r'somnod_samples_total{animal="m1"} \d{7}', fetch(url + "metrics")[1]))
        finally:
            daemon.terminate()
        assert daemon.wait(60) == 0


def test_events_have_their_fixed_fields(config):
    with Process(SOMNOD, "run", config('source.s = { type = "simulator", speed = 50 }\nanimal."a\\"b" = {}')) as daemon:
        epoch = daemon.expect("epoch")
        assert 'animal="a\\"b"' in daemon.get("metrics")[1]
    assert list(epoch["p"]) == ["Wake", "NREM", "PreREM", "REM", "Artifact"] and epoch["at"].endswith("Z")
    assert (
        json.dumps([epoch[key] for key in ("animal", "start", "duration", "calibrated")])
        == '["a\\"b", 0.0, 4.0, false]'
    )
