"""Amplifiers and stimulators, emulated on pseudo-terminals."""

import signal
import sys
import termios

import pytest

from lab import SOMNOD, Process, agreement, call, only, somnod, stages, wait_for
from rig import Port, PulsePal

# In a process of its own, since what it imports clashes with onnxruntime.
VENDORS_CLIENT = """
import sys
from Morelia.Devices import Pod8206HR
from Morelia.Devices.SerialPorts import PortIO
PortIO.build_port_name = staticmethod(str)  # It knows no pseudo-terminals.
pod = Pod8206HR(sys.argv[1], 100)
assert pod.test_connection()
pod.write_read("SET SAMPLE RATE", 1000)
assert pod.write_read("GET SAMPLE RATE").payload == (1000,)
pod.write_read("SET TTL OUT", (2, 1))
pod.write_packet("STREAM", 1)
values = [packet.ch0 for packet in (pod.read_pod_packet() for _ in range(200)) if hasattr(packet, "ch0")]
assert len(values) >= 198 and 1 < max(values) - min(values) < 400, values
"""


def play(port, device, *flags):
    player = Process(SOMNOD, "play", "--device", device, "--link", port, *flags)
    player.expect("port")
    return player


def pinnacle(port, rule="", device="pinnacle-8206hr"):
    return f"""source.s = {{ type = "serial", port = "{port}", device = "{device}", rate = 400 }}
        output.o = {{ type = "pinnacle", source = "s", pin = 2 }}
        animal.m1.rule = [{{ outputs = ["o"] {rule} }}]"""


def test_an_8206_raises_its_pin_during_real_rem_and_lowers_it(data, config, tmp_path):
    port = tmp_path / "port"
    flags = [data / "recordings/chen-2.edf", "--speed", 100, "--real-time-from", 905]
    with play(port, "pinnacle-8206hr", *flags) as player, Process(SOMNOD, "run", config(pinnacle(port))):
        rise, fall = player.expect("ttl", pin=2, high=True), player.expect("ttl", pin=2, high=False)
    assert 905 < rise["time"] < fall["time"] < 1052


def test_a_cyton_switches_a_second_port_during_real_rem(data, config, tmp_path):
    port, box = tmp_path / "port", Port(tmp_path / "box")
    path = config(f"""source.s = {{ type = "serial", port = "{port}", device = "cyton" }}
        output.o = {{ type = "serial", port = "{box.path}", on = [1], off = [0], settle = 0 }}
        animal.m1.rule = [{{ outputs = ["o"] }}]""")
    with (
        play(port, "cyton", data / "recordings/chen-2.edf", "--speed", 100, "--real-time-from", 905),
        Process(SOMNOD, "run", path) as daemon,
    ):
        wait_for(lambda: box.received == b"\0\1\0")
        assert 905 < daemon.expect("trigger")["time"] < 1052


@pytest.mark.parametrize("device", ["pinnacle-8206hr", "pinnacle-8401hr", "cyton", "cyton-daisy", "ascii"])
def test_each_amplifier_gives_the_stages_of_the_file_and_survives_a_replug(mouse, tmp_path, device):
    port, rate = tmp_path / "port", ["--rate", 250] if device == "ascii" else []
    with Process(SOMNOD, "run", "--serial", port, "--device", device, "--listen", "off", *rate) as daemon:
        for count in (1, 2):
            with play(port, device, mouse, "--speed", 100, "--hours", 0.12, *rate) as player:
                assert player.end(None) == 0
            daemon.expect("source", count, state="down")
        assert daemon.end() == 0
    assert [gap["start"] for gap in only(daemon.events, "gap")][0] == pytest.approx(432, abs=1)
    assert len(only(daemon.events, "source", state="streaming")) == 2
    assert agreement(stages(daemon.events)[:105], stages(somnod("score", mouse))) > 0.85


def test_the_vendors_client_talks_to_the_pinnacle_emulator(tmp_path):
    with play(tmp_path / "port", "pinnacle-8206hr") as player:
        call(sys.executable, "-c", VENDORS_CLIENT, player.events[0]["path"])
        assert player.expect("ttl")["pin"] == 3


@pytest.mark.parametrize("device", ["pinnacle-8206hr", "pinnacle-8401hr"])
def test_off_lowers_a_pin_after_a_kill_and_a_new_run_takes_over_the_stream(mouse, config, tmp_path, device):
    path = config(pinnacle(tmp_path / "port", ", duration = 60", device))
    with play(tmp_path / "port", device, mouse, "--speed", 100, "--real-time-from", 286) as player:
        with Process(SOMNOD, "run", path) as daemon:
            player.expect("ttl", high=True)
            daemon.end(signal.SIGKILL)
        assert not only(player.events, "ttl", high=False)
        call(SOMNOD, "off", path)
        player.expect("ttl", high=False)
        call(SOMNOD, "fire", path, "o", "--duration", 0.2)
        player.expect("ttl", 2, high=False)
        with Process(SOMNOD, "run", path) as daemon:
            daemon.expect("source", state="streaming")


def test_the_wrong_kind_of_pinnacle_is_named(tmp_path):
    with play(tmp_path / "port", "pinnacle-8401hr"):
        done = call(
            SOMNOD, "run", "--serial", tmp_path / "port", "--device", "pinnacle-8206hr", "--listen", "off", check=False
        )
    assert done.returncode == 1 and "the device is a pinnacle-8401hr" in done.stderr


def test_a_pulse_pal_is_given_the_train_and_aborted_on_an_interrupt(config, tmp_path):
    pal = PulsePal(tmp_path / "pal")
    path = config(f"""source.s.type = "simulator"
        output.o = {{ type = "pulse-pal", port = "{pal.path}", channel = 3, volts = 5 }}
        animal.m1.rule = [{{ outputs = ["o"], duration = 60, train = {{ hz = 20, width = 0.01 }} }}]""")
    with Process(SOMNOD, "fire", path, "o", "--as-rule") as fire:
        wait_for(lambda: "start 0100" in pal.actions)
        assert [pal.parameters[3, code] for code in (2, 4, 7, 10)] == [49152, 200, 800, 1_200_000]
        assert fire.end(signal.SIGINT) == 0
    assert pal.actions == ["abort", "start 0100", "abort"]


def test_check_names_each_output_that_fails_and_still_turns_the_others_off(config, tmp_path):
    box, plain = Port(tmp_path / "box"), Port(tmp_path / "plain")
    path = config(f"""source.s.type = "simulator"
        animal.m1 = {{}}
        output.absent = {{ type = "serial", port = "{tmp_path}/absent", on = "H", off = "L" }}
        output.box = {{ type = "serial", port = "{box.path}", on = "H", off = "L", settle = 0.2 }}
        output.wire = {{ type = "line", port = "{plain.path}", line = "dtr" }}""")
    call(SOMNOD, "check", path)
    done = call(SOMNOD, "check", path, "--outputs", check=False)
    assert (
        done.returncode == 1
        and "output absent: cannot open" in done.stderr
        and "control line cannot be set" in done.stderr
    )
    # At any other speed, the next opening would pulse the line.
    assert termios.tcgetattr(plain.master)[5] == termios.B0
    wait_for(lambda: box.received == b"LL")


@pytest.mark.parametrize("slip", ["treshold = 0.9", "treshold = 0,9"])
def test_off_works_through_a_slip_elsewhere_in_the_config(config, tmp_path, slip):
    box = Port(tmp_path / "box")
    path = config(f"""output.box = {{ type = "serial", port = "{box.path}", on = "H", off = "L", settle = 0.2 }}
        animal.m1.rule = [{{ {slip} }}]""")
    assert "treshold" in call(SOMNOD, "off", path, check=False).stderr
    wait_for(lambda: box.received == b"LL")
