"""somnod against pylsl, in both directions."""

import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pylsl
import pytest

from lab import ROOT, SOMNOD, Process, call, only, read_signal, somnod, stages, wait_for


@pytest.fixture
def name(request):
    return "".join(c for c in request.node.name[5:45] + request.node.name[-8:] if c.isalnum())


def outlet(name, rate, labels=("EEG", "EMG"), kind="EEG", form="float32"):
    info = pylsl.StreamInfo(name, kind, len(labels), rate, form, f"{name}-{kind}")
    if any(labels):
        info.set_channel_labels(list(labels))
    return pylsl.StreamOutlet(info, max_buffered=3600)


def inlet(name):
    opened = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=60)[0], max_buflen=3600)
    opened.open_stream(30)
    return opened


def pull(opened, count):
    pairs = [opened.pull_sample(60) for _ in range(count)]
    return [pair[0] for pair in pairs], np.array([pair[1] for pair in pairs])


def push(sender, samples, stamps):
    assert sender.wait_for_consumers(60)
    sender.push_chunk(samples.T.tolist(), list(stamps))


def run(name, *flags):
    return Process(SOMNOD, "run", "--lsl", name, "--animal", name, "--listen", "127.0.0.1:0", *flags)


def test_a_real_recording_scored_live_equals_its_offline_score(data, name):
    path = data / "recordings/chen-2.edf"
    (samples, rate), expected = read_signal(path), stages(somnod("score", path))
    with run(name) as daemon:
        markers, numbers = inlet(f"somnod-{name}-stages"), inlet(f"somnod-{name}-probabilities")
        daemon.expect("source", state="waiting")
        sender, start = outlet(name, rate), pylsl.local_clock()
        push(sender, samples, start + np.arange(samples.shape[1]) / rate)
        received, stamps = pull(markers, len(expected) - 1)
        assert [sample[0] for sample in received] == expected[:-1]
        assert np.allclose(np.diff(stamps[:10]), 4, atol=0.05) and abs(stamps[0] - start) < 0.1
        assert np.allclose(np.sum(pull(numbers, 400)[0], axis=1), 1, atol=1e-3)
        assert numbers.info().get_channel_labels() == ["Wake", "NREM", "PreREM", "REM", "Artifact"]
        subprocess.run(["promtool", "check", "metrics"], input=daemon.get("metrics")[1].encode(), check=True)
        wait_for(lambda: daemon.metric("samples_total", animal=name) == samples.shape[1])
        assert daemon.end() == 0
    assert stages(daemon.events) == expected
    assert not only(daemon.events, "trigger") and only(daemon.events, "suppressed", reason="stale")


def test_a_restarted_outlet_gives_one_gap_even_at_another_rate(samples, name):
    with run(name) as daemon:
        sender = outlet(name, 128)
        push(sender, samples[:, : 128 * 20], pylsl.local_clock() + np.arange(-128 * 20, 0) / 128)
        daemon.expect("epoch", 4)
        wait_for(lambda: daemon.metric("samples_total") == 128 * 20)
        del sender
        daemon.expect("source", state="down")
        assert daemon.get("healthz")[0] == 503
        sender = outlet(name, 256, ("EMG", "EEG"))
        push(sender, samples[::-1, : 128 * 40].repeat(2, axis=1), pylsl.local_clock() + np.arange(256 * 40) / 256)
        daemon.expect("epoch", 13)
        assert (daemon.metric("reconnects_total"), daemon.metric("nominal_rate_hertz")) == (1, 256)
    assert [gap["start"] for gap in only(daemon.events, "gap")] == [20]
    assert [epoch["start"] for epoch in only(daemon.events, "epoch")][:13] == list(range(0, 52, 4))


@pytest.mark.parametrize("case", ["bursts", "jump", "back", "lost"])
def test_only_lost_samples_are_a_gap(samples, name, case):
    sender, rng = outlet(name, 128), np.random.default_rng(1)
    with run(name) as daemon:
        assert sender.wait_for_consumers(60)
        start = pylsl.local_clock()
        for first in range(0, 128 * 10, 8):
            time.sleep(max(0, start + (first + 8) / 128 - pylsl.local_clock()))
            stamps = start + np.arange(first, first + 8) / 128
            if case == "bursts":
                stamps = stamps[-1] + 1e-5 * np.arange(8) + rng.uniform(0, 0.03)
            stamps += {"jump": 200_000, "back": -15}.get(case, 0) * (first >= 640)
            if not (case == "lost" and 640 <= first < 896):
                push(sender, samples[:, first : first + 8], stamps)
        daemon.expect("epoch")
        wait_for(lambda: daemon.metric("samples_total") == (1024 if case == "lost" else 1280))
    gaps = [(gap["start"], gap["duration"]) for gap in only(daemon.events, "gap")]
    assert gaps == ([(5, pytest.approx(2, abs=0.05))] if case == "lost" else [])


def test_a_frozen_sender_is_noticed(mouse, name):
    with Process(SOMNOD, "play", mouse, "--lsl", name, "--speed", 10) as player, run(name) as daemon:
        daemon.expect("epoch")
        player.child.send_signal(signal.SIGSTOP)
        assert "sent nothing" in daemon.expect("source", state="down")["detail"]


def test_an_ambiguous_name_is_refused_with_the_candidates(samples, name):
    senders = [outlet(name, 128), outlet(name, 128, kind="Accelerometer")]
    with run(name) as daemon:
        assert daemon.end(None) == 1
    assert "2 streams" in daemon.log and '"Accelerometer"' in daemon.log and "--lsl-type" in daemon.log
    assert call(SOMNOD, "devices").stdout.count(f'name "{name}"') == 2
    with run(name, "--lsl-type", "eeg") as daemon:
        push(senders[0], samples[:, :1280], pylsl.local_clock() + np.arange(1280) / 128)
        assert daemon.expect("epoch")["start"] == 0


def test_a_stream_is_chosen_by_source_id_and_host(samples, name):
    senders = [outlet(name, 128), outlet(name, 256, kind="Other")]
    with run(name, "--lsl-source-id", f"{name}-Other", "--lsl-host", socket.gethostname().upper()) as daemon:
        push(senders[1], samples[:, :256], pylsl.local_clock() + np.arange(256) / 256)
        daemon.expect("source", state="streaming")
        assert daemon.metric("nominal_rate_hertz") == 256
    with run(name, "--lsl-host", "another-pc") as daemon:
        assert 'host "another-pc"' in daemon.expect("source", state="waiting")["detail"]


def test_off_reaches_a_listener_through_a_syntax_error(name, tmp_path):
    path = tmp_path / "lab.toml"
    path.write_text(f'[output.o]\ntype = "lsl"\nname = "{name}"\n[animal.m1\n')
    with Process(SOMNOD, "off", path) as off:
        assert pull(inlet(name), 1)[0] == [["off"]]
        assert off.end(None) == 1


@pytest.mark.parametrize("form", ["int16", "int32", "double64"])
def test_any_numeric_format_without_labels_is_scored(samples, name, form):
    sender = outlet(name, 128, ("", "", ""), form=form)
    with run(name, "--eeg", 3, "--emg", 1) as daemon:
        values = (4 * samples[[1, 1, 0], : 128 * 200]).astype(float if form == "double64" else int)
        push(sender, values, pylsl.local_clock() + np.arange(128 * 200) / 128)
        daemon.expect("epoch", 45)
    assert stages(daemon.events)[:45].count("NREM") > 35


def test_play_reaches_pylsl_unchanged(mouse, samples, name):
    with Process(SOMNOD, "play", mouse, "--lsl", name, "--speed", 20):
        opened = inlet(name)
        values, stamps = pull(opened, 1280)
        assert opened.info().get_channel_labels() == ["EEG", "EMG"]
    assert np.allclose(np.transpose(values), samples[:, :1280], atol=1e-3) and np.allclose(np.diff(stamps), 1 / 128)


def test_a_trigger_reaches_listeners_as_markers(mouse, name, tmp_path):
    path = tmp_path / "lab.toml"
    path.write_text(f"""http.listen = "off"
        source.s = {{ type = "lsl", name = "{name}" }}
        output.o = {{ type = "lsl", name = "{name}-light" }}
        animal.{name}.rule = [{{ outputs = ["o"] }}]""")
    with Process(SOMNOD, "run", path) as daemon:
        triggers, light = inlet(f"somnod-{name}-triggers"), inlet(f"{name}-light")
        with Process(SOMNOD, "play", mouse, "--lsl", name, "--speed", 100, "--real-time-from", 286):
            assert pull(triggers, 1)[0] == [["rem-onset"]]
            assert pull(light, 3)[0] == [["off"], ["on"], ["off"]]
            assert daemon.expect("trigger")["sent"]


def test_the_python_snippet_in_the_docs_receives_stages(mouse, name):
    with (
        run(name),
        Process(SOMNOD, "play", mouse, "--lsl", name, "--speed", 10),
        subprocess.Popen(
            [sys.executable, "-u", ROOT / "docs/receive_stages.py", name], stdout=subprocess.PIPE
        ) as snippet,
    ):
        line = snippet.stdout.readline()
        snippet.kill()
    assert line.split()[-1] in (b"Wake", b"NREM", b"PreREM", b"REM", b"Artifact")
