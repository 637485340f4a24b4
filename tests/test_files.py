"""EDF and label files, against edfio and pyedflib and against real exports."""

import shutil
from collections import Counter

import edfio
import numpy as np
import pyedflib
import pylsl
import pytest

from lab import SOMNOD, Process, call, only, somnod, stages, write_signal


def labels(path, *flags):
    return [line.split("\t") for line in call(SOMNOD, "labels", path, *flags).stdout.splitlines()[1:]]


def test_other_readers_files_give_the_same_channels_and_values(data):
    paths = sorted(path for path in (data / "edf").iterdir() if path.suffix in (".edf", ".bdf"))
    assert len(paths) >= 5
    for n, path in enumerate(paths):
        theirs, [own] = (
            (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path),
            somnod("info", path, "--json"),
        )
        expected = [(s.label, pytest.approx(s.sampling_frequency), s.physical_dimension) for s in theirs.signals]
        assert [(c["label"], c["rate"], c["unit"]) for c in own["channels"]] == expected, path
        assert own["duration"] == pytest.approx(theirs.duration), path
        if not theirs.signals:
            continue
        fastest = int(np.argmax([s.sampling_frequency for s in theirs.signals]))
        with pyedflib.EdfReader(str(path)) as reader:
            values = reader.readSignal(fastest)[:600]
        with Process(SOMNOD, "play", path, "--lsl", f"edf{n}", "--speed", 50):
            inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"edf{n}", timeout=60)[0])
            played = [inlet.pull_sample(30)[0][fastest] for _ in values]
        assert np.allclose(played, values, rtol=1e-5, atol=1e-6) and np.allclose(
            played, theirs.signals[fastest].data[:600], rtol=1e-5, atol=1e-6
        )


def test_a_gap_in_a_discontinuous_file_is_unscored(samples, tmp_path):
    path = tmp_path / "gap.edf"
    edfio.Edf([edfio.EdfSignal(samples[0, : 128 * 30], 128, label="EEG")], annotations=[]).write(path)
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in range(20, 30):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 20))
    path.write_bytes(content)
    events = somnod("score", path)
    assert [(gap["start"], gap["duration"]) for gap in only(events, "gap")] == [(20, 20)]
    assert [n for n, stage in enumerate(stages(events)) if stage == "Unscored"] == [5, 6, 7, 8, 9] and len(
        stages(events)
    ) == 13


def test_real_label_exports_read(data):
    counts = {
        path.name: Counter(row[2] for row in labels(path))
        for path in (data / "labels").iterdir()
        if "LICENSE" not in path.name
    }
    assert len(counts) >= 7 and all(count["Wake"] > 0 for count in counts.values())
    assert [counts["sleepsign-tabs.txt"][stage] for stage in ("Wake", "NREM", "REM")] == [11057, 9221, 1569]
    path = data / "mssv/sub-001/eeg/sub-001_task-sleep_run-1_events.tsv"
    names = {"1": "Wake", "2": "NREM", "3": "REM", "4": "Artifact"}
    assert [row[2] for row in labels(path)] == [names[line.split()[2]] for line in path.read_text().splitlines()[1:]]


@pytest.mark.parametrize("suffix", ["tsv", "csv", "txt", "edf"])
def test_a_written_hypnogram_agrees_with_its_own_stages(mouse, tmp_path, suffix):
    out = tmp_path / f"stages.{suffix}"
    events = somnod("score", mouse, "--out", out)
    flags = ["--map", "accusleep", "--epoch-seconds", 4] if suffix == "csv" else []
    assert somnod("eval", mouse, "--labels", out, "--json", *flags)[0]["accuracy"] == 1
    if suffix == "edf":
        assert [
            note.text for note in edfio.read_edf(out).annotations for _ in range(round(note.duration / 4))
        ] == stages(events)
        with pyedflib.EdfReader(str(out)) as reader:
            assert sum(reader.readAnnotations()[1]) == 1800


def test_no_command_writes_over_a_recording(samples, tmp_path):
    path = write_signal(tmp_path / "night.edf", samples, 128)
    other, before = shutil.copy(path, tmp_path / "other.edf"), path.read_bytes()
    for command in (["score", path, "--out", path], ["score", other, "--out", path], ["simulate", path]):
        assert "would be overwritten" in call(SOMNOD, *command, check=False).stderr
    assert path.read_bytes() == before
