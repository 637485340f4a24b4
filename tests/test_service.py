"""somnod as a service: systemd, reloading, Prometheus, HTTP and the page."""

import json
import re
import signal
import socket
import urllib.parse

import pytest

from lab import ROOT, SOMNOD, Process, call, fetch, only, wait_for

MOUSE = 'source.s = { type = "simulator", speed = 40, early_rem = true }\n'


def test_the_unit_passes_systemd_analyze(tmp_path):
    unit = tmp_path / "somnod.service"
    unit.write_text((ROOT / "systemd/somnod.service").read_text().replace("/usr/bin/somnod", str(SOMNOD)))
    done = call("systemd-analyze", "verify", "--man=no", unit)
    assert "somnod.service" not in done.stderr + done.stdout


def test_readiness_watchdog_and_stopping_are_notified(config, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(60)
        with Process(
            SOMNOD, "run", config(MOUSE + "animal.m1 = {}"), env={"NOTIFY_SOCKET": str(tmp_path / "notify")}
        ) as daemon:
            assert [manager.recv(99).strip() for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            daemon.child.terminate()
            wait_for(lambda: manager.recv(99).strip() == b"STOPPING=1")
            assert daemon.end(None) == 0


def test_sighup_reloads_rules_without_a_gap_and_a_bad_config_changes_nothing(config):
    with Process(SOMNOD, "run", config(MOUSE + "animal.m1.rule = []")) as daemon:
        daemon.expect("epoch")
        changes = [
            ("animal.m1.rule = [{ name = 'new' }]", "were reloaded"),
            ("animal.m1.rule = [{ hold = -1 }]", "`hold`"),
            ("animal.m2 = {}", "need a restart"),
        ]
        for text, answer in changes:
            config(MOUSE + text)
            daemon.child.send_signal(signal.SIGHUP)
            wait_for(lambda answer=answer: answer in daemon.log)
        assert daemon.expect("trigger")["rule"] == "new" and daemon.metric("config_ok") == 0
    assert not only(daemon.events, "gap")


def test_prometheus_scrapes_the_daemon_and_answers_every_dashboard_query(config, tmp_path):
    folder = ROOT / "config/prometheus"
    call("promtool", "check", "config", folder / "prometheus.yml")
    call("promtool", "test", "rules", folder / "alerts-test.yml")
    path = config(
        MOUSE
        + f"""record.dir = "out"
        output.o = {{ type = "serial", port = "{tmp_path}/absent", on = "H", off = "L" }}
        animal.m1 = {{}}"""
    )
    with Process(SOMNOD, "run", path) as daemon:
        scrape = (
            (folder / "prometheus.yml")
            .read_text()
            .replace("5s", "1s")
            .replace("alerts.yml", str(folder / "alerts.yml"))
        )
        (tmp_path / "scrape.yml").write_text(
            scrape[: scrape.index('["rig-1')] + json.dumps([daemon.url().split("/")[2]])
        )
        flags = [
            f"--config.file={tmp_path}/scrape.yml",
            f"--storage.tsdb.path={tmp_path}/db",
            "--web.listen-address=127.0.0.1:9090",
        ]
        with Process("prometheus", *flags) as server:
            wait_for(lambda: "ready to receive" in server.log)
            panels = json.loads((folder / "grafana-dashboard.json").read_text())["panels"]
            for query in [target["expr"].replace("$animal", ".*") for panel in panels for target in panel["targets"]]:
                url = "http://127.0.0.1:9090/api/v1/query?" + urllib.parse.urlencode({"query": query})
                wait_for(lambda url=url: json.loads(fetch(url)[1])["data"]["result"])
        exported = daemon.get("metrics")[1]
    assert all(f"\n{name}" in exported for name in re.findall(r"somnod_\w+", (folder / "alerts.yml").read_text()))


def test_http_is_read_only_local_and_bounded(config):
    with Process(SOMNOD, "run", config(MOUSE + "animal.m1 = {}")) as daemon:
        address = ("127.0.0.1", urllib.parse.urlsplit(daemon.url()).port)
        assert [
            daemon.get("", Host=host)[0] for host in ("localhost:1", "[::1]:2", "other.example", "127.0.0.1.example")
        ] == [200, 200, 403, 403]
        for request, answer in [
            (b"POST / HTTP/1.1\r\n\r\n", b"405"),
            (b"GET / HTTP/1.1\r\nA: " + b"a" * 17_000, b"431"),
        ]:
            with socket.create_connection(address, 60) as client:
                client.sendall(request)
                assert client.recv(12).endswith(answer)
        idlers = [socket.create_connection(address, 60) for _ in range(300)]
        daemon.expect("epoch", len(daemon.events) + 20)
        assert daemon.get("healthz") == (200, "ok\n")
        assert all(idler.recv(1) == b"" for idler in idlers)


@pytest.mark.parametrize("name", ["m1", "<b>ü & #1"])
def test_the_page_draws_says_when_it_is_stale_and_reconnects(config, browser, name):
    def text(selector):
        return browser.execute_script("return document.querySelector(arguments[0])?.textContent ?? ''", selector)

    colours = """return [...document.querySelectorAll('#detail canvas')].map(c =>
        new Set(new Uint32Array(c.getContext('2d').getImageData(80, 8, c.width - 100, c.height - 40).data.buffer)).size)"""
    path = config(MOUSE + f'animal."{name}" = {{}}')
    with Process(SOMNOD, "run", path) as daemon:
        browser.get(daemon.url())
        wait_for(lambda: text(".card h2") == name and text(".stage") in ("NREM", "PreREM", "REM", "Wake"))
        browser.find_element("css selector", "a.card").click()
        wait_for(lambda: "fired" in text("#detail p"))
        drawn = browser.execute_script(colours)
        assert len(drawn) == 5 and min(drawn[:4]) > 20 and drawn[4] > 4 and not browser.get_log("browser")
    wait_for(lambda: text("#link") == "disconnected" and text(".stage") == "stale")
    with Process(SOMNOD, "run", path, "--listen", daemon.url().split("/")[2]):
        wait_for(lambda: text("#link") == "live" and text(".stage") != "stale" and "fired" not in text("#detail p"))


def test_the_debian_package_holds_a_working_program_and_its_files(tmp_path):
    call("env", f"SOMNOD={SOMNOD}", ROOT / "packaging/build-deb", tmp_path / "somnod.deb")
    call("dpkg-deb", "--extract", tmp_path / "somnod.deb", tmp_path)
    assert "is sound" in call(tmp_path / "usr/bin/somnod", "check", tmp_path / "etc/somnod/somnod.toml").stdout
    files = [
        "lib/systemd/system/somnod.service",
        "lib/udev/rules.d/70-somnod.rules",
        "usr/share/man/man1/somnod-run.1.gz",
        "usr/share/bash-completion/completions/somnod",
    ]
    assert all((tmp_path / name).stat().st_size > 300 for name in files)
