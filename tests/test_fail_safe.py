"""No stimulus that was not asked for. The mouse enters REM at 296 s, and the rule would hold the light on all through it."""

import signal
import time

import numpy as np
import pytest

from lab import SOMNOD, Process, only, wait_for
from rig import Amplifier, Port


@pytest.fixture
def loop(samples, config, tmp_path):
    def build(rule="", top="", rush=286, name="m1"):
        amplifier, box = Amplifier(tmp_path / name, samples, 128, rush), Port(tmp_path / f"{name}-box")
        text = f"""{top}
            source.{name} = {{ type = "serial", port = "{amplifier.path}", device = "ascii", rate = 128 }}
            output.{name} = {{ type = "serial", port = "{box.path}", on = "H", off = "L", settle = 0 }}
            animal.{name} = {{ source = "{name}", rule = [{{ outputs = ["{name}"], duration = 300 {rule} }}] }}
        """
        return amplifier, box, text

    return build


@pytest.mark.parametrize(
    ("reason", "setting"),
    [("warm_up", {"top": "scoring.warm_up = 600"}), ("stale", {"rush": 380})],
)
def test_no_stimulus_in_warm_up_or_on_a_backlog(loop, config, reason, setting):
    _, box, text = loop(**setting)
    with Process(SOMNOD, "run", config(text)) as daemon:
        assert 290 < daemon.expect("suppressed", reason=reason)["time"] < 320
        assert daemon.metric("suppressed_total", reason=reason) == 1
    assert box.received == b"L"


def test_no_stimulus_on_signal_that_comes_late(loop, config):
    amplifier, box, text = loop(rush=280)
    with Process(SOMNOD, "run", config(text)) as daemon:
        wait_for(lambda: amplifier.time > 286)
        daemon.child.send_signal(signal.SIGSTOP)
        time.sleep(35)
        daemon.child.send_signal(signal.SIGCONT)
        daemon.expect("suppressed")
    assert b"H" not in box.received


@pytest.mark.parametrize("fault", ["flat", "clipped", "invalid"])
def test_no_stimulus_on_bad_signal(loop, config, fault):
    amplifier, box, text = loop()
    spoil = {"flat": np.zeros_like, "clipped": lambda x: np.clip(50 * x, -900, 900), "invalid": lambda x: x * np.nan}[
        fault
    ]
    amplifier.change = lambda chunk: spoil(chunk) if amplifier.time >= 292 else chunk
    with Process(SOMNOD, "run", config(text)) as daemon:
        assert daemon.expect("epoch", start=304)["stage"] == "Artifact"
        assert daemon.metric("signal_seconds_total", quality=fault) > 10
    assert box.received == b"L" and not only(daemon.events, "trigger")


@pytest.mark.parametrize(
    ("cause", "reason"), [("stall", "stale"), ("unplug", "gap"), ("flat", "bad_signal"), ("sigterm", "stopped")]
)
def test_a_running_stimulus_is_ended(loop, config, cause, reason):
    amplifier, box, text = loop()
    with Process(SOMNOD, "run", config(text)) as daemon:
        wait_for(lambda: box.received == b"LH")
        if cause == "stall":
            amplifier.paused = True
        elif cause == "unplug":
            amplifier.unplug()
        elif cause == "flat":
            amplifier.change = np.zeros_like
        else:
            assert daemon.end() == 0
        assert daemon.expect("stimulus_end")["reason"] == reason
        wait_for(lambda: box.received.startswith(b"LHL"))
    assert box.received.count(b"H") == 1


def test_a_sham_and_a_rehearsal_send_nothing(loop, config, mouse, tmp_path):
    _, box, text = loop(", sham = 1.0")
    other = Port(tmp_path / "other")
    text += f"""source.file = {{ type = "file", path = "{mouse}", speed = 100 }}
        output.other = {{ type = "serial", port = "{other.path}", on = "H", off = "L", settle = 0 }}
        animal.m2 = {{ source = "file", rule = [{{ outputs = ["other"] }}] }}"""
    with Process(SOMNOD, "run", config(text)) as daemon:
        daemon.expect("trigger", animal="m1", sham=True, sent=False)
        daemon.expect("trigger", animal="m2", sham=False, sent=False)
        assert daemon.metric("triggers_total", sham="true") == 1
        daemon.end()
    assert b"H" not in box.received + other.received


def test_a_failing_device_is_reported_and_disturbs_no_other_animal(loop, config):
    (_, broken, one), (_, sound, two), (dead, _, three) = loop(), loop(name="m2"), loop(name="m3")
    with Process(SOMNOD, "run", config(one + two + three)) as daemon:
        wait_for(lambda: broken.received and dead.time > 100)
        broken.unplug()
        dead.unplug()
        daemon.expect("output_failed", animal="m1", cause="the device is not connected")
        wait_for(lambda: sound.received == b"LH")
        status, problems = daemon.get("healthz")
        assert status == 503 and "output m1" in problems and "animal m3" in problems and "m2" not in problems
        broken.plug()
        wait_for(lambda: daemon.metric("output_up", output="m1") == 1)
        wait_for(lambda: broken.received == b"LL")


def test_a_yoked_animal_is_stimulated_with_its_leader(loop, config):
    (leader, _, one), (_, box, two) = loop(), loop(', yoked_to = "m1/rem-onset"', rush=150, name="m2")
    with Process(SOMNOD, "run", config(one + two)) as daemon:
        assert daemon.expect("trigger", animal="m2")["time"] < 250
        wait_for(lambda: box.received == b"LH")
        leader.paused = True
        wait_for(lambda: box.received == b"LHL")
