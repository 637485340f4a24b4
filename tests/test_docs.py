"""The manual's examples and tables stay true."""

import json
import re
import shlex

from lab import ROOT, SOMNOD, TRAIN, Process, call

PAGES = [ROOT / "README.md", ROOT / "models/README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    found = [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)]
    assert found
    return found


def test_configs_are_sound(tmp_path):
    for block in blocks("toml"):
        (tmp_path / "lab.toml").write_text(block)
        call(SOMNOD, "check", tmp_path / "lab.toml")


def test_commands_and_flags_exist():
    lines = [
        shlex.split(line, comments=True) for block in blocks("sh") for line in block.replace("\\\n", "").splitlines()
    ]
    for program, command, *words in (line for line in lines if line[0].startswith("somnod")):
        usage = call({"somnod": SOMNOD, "somnod-train": TRAIN}[program], command, "--help").stdout
        assert all(re.search(rf"{word}\b(?!-)", usage) for word in words if word.startswith("--")), words


def test_links_lead_somewhere():
    for page in PAGES:
        assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())), (
            page
        )


def test_events_metrics_and_keys_are_as_listed(config, tmp_path):
    path = config(f"""record.dir = "out"
        source.s = {{ type = "simulator", speed = 200, early_rem = true }}
        output.o = {{ type = "serial", port = "{tmp_path}/absent", on = "H", off = "L" }}
        animal.m1.rule = [{{ outputs = ["o"] }}, {{ name = "never", preceding_sleep = 3000 }}]""")
    with Process(SOMNOD, "run", path) as daemon:
        for example in map(json.loads, blocks("json")[0].splitlines()):
            assert example["event"] == "gap" or set(daemon.expect(example["event"])) == {*example, "at"}
        exported = set(re.findall(r"# TYPE (\w+)", daemon.get("metrics")[1]))
    assert exported == set(re.findall(r"`(somnod_\w+)`", (ROOT / "docs/events.md").read_text()))
    with next(tmp_path.glob("out/run-*/journal.jsonl")).open() as journal:
        settled, page = json.loads(journal.readline())["config"], (ROOT / "docs/config.md").read_text()
    tables = [settled[name] for name in ("http", "lsl", "record", "scoring")] + [
        settled["source"]["s"],
        settled["output"]["o"],
    ]
    rule = settled["animal"]["m1"]["rule"][0]
    assert all(re.search(rf"`{key}`|\n{key} = ", page) for table in [*tables, rule] for key in table)
    assert all(
        f"| `{key}` | {rule[key]:g} |" in page
        for key in ("threshold", "hold", "refractory", "duration", "max_per_hour")
    )


def test_modules_use_only_the_layers_above_them():
    table = (ROOT / "docs/architecture.md").read_text().split("| in `src/` | job |")[1].split("\n\n")[0]
    rows = [re.findall(r"`(\w+)/?`", line.split("|")[1]) for line in table.splitlines()[2:]]
    layers = {module: depth for depth, row in enumerate(rows) for module in row}
    assert {path.stem for path in ROOT.glob("src/*")} == {*layers, "error", "lib", "testing"}
    for path in ROOT.glob("src/**/*.rs"):
        own = path.relative_to(ROOT / "src").parts[0].removesuffix(".rs")
        if own in layers and path.stem != "tests":
            code = path.read_text().split("#[cfg(test)]\nmod tests {")[0]
            groups = "".join(re.findall(r"use crate::(\{[^;]*);", code))
            used = {
                *re.findall(r"crate::(\w+)", code),
                *re.findall(r"[{,]\s*(\w+)", re.sub(r"::\{[^{}]*\}", "", groups)),
            }
            assert not {name for name in used - {own} if layers.get(name, -1) >= layers[own]}, path
