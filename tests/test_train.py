"""somnod-train: import, data sets, resumption and fine-tuning."""

import json
import shutil

import numpy as np
import onnxruntime
import pytest

from lab import (
    SOMNOD,
    TRAIN,
    Process,
    call,
    labels_of,
    recipe_with,
    somnod,
    stages,
    strange_rig,
    wait_for,
)
from onnx_check import largest_difference

KORNUM = ["--classes", "Wake,NREM,REM,Artifact", "--channels", "eeg,eeg,emg", "--epoch-seconds", 4, "--unit", "V"]


def narrowed(folder, name):
    return recipe_with(folder, name, filters=[4, 8, 8] if name == "slumbernet" else [8] * 8, batch=16)


@pytest.mark.parametrize("name", ["tuebingen-3conv-5class", "tuebingen-3conv-3class", "kornum-8conv"])
def test_an_imported_checkpoint_gives_pytorchs_answers(data, tmp_path, name):
    out, expected = tmp_path / "model.onnx", json.loads((data / "checkpoints/expected.json").read_text())[f"{name}.pth"]
    call(TRAIN, "import", data / f"checkpoints/{name}.pth", "--out", out, *(KORNUM if "kornum" in name else []))
    session = onnxruntime.InferenceSession(out)
    assert json.loads(call(SOMNOD, "info", out).stdout)["metadata"]["classes"] == expected["classes"]
    for case in expected["cases"]:
        assert np.allclose(
            session.run(None, {"signal": np.float32([case["input"]])})[0].ravel(), case["probabilities"], atol=1e-4
        )
    flags = ["--eeg", 1, "--eeg", 3, "--emg", 2] if "kornum" in name else ["--eeg", 1]
    assert (
        largest_difference(out, somnod("trace", data / "recordings/faster2-8-mice.edf", "--model", out, *flags)) < 1e-4
    )


def test_an_imported_model_scores_a_real_recording_live(data, config, tmp_path):
    path = data / "recordings/chen-2.edf"
    call(TRAIN, "import", data / "checkpoints/tuebingen-3conv-5class.pth", "--out", tmp_path / "model.onnx")
    live = stages(
        somnod(
            "run", config(f'source.s = {{ type = "file", path = "{path}", speed = 0 }}\nanimal.m1.model = "model.onnx"')
        )
    )
    assert len(live) == 254 and len(set(live)) >= 3


def test_import_says_what_it_needs_to_know(data, tmp_path):
    done = call(TRAIN, "import", data / "checkpoints/kornum-8conv.pth", "--out", tmp_path / "a.onnx", check=False)
    assert done.returncode == 1 and all(flag in done.stderr for flag in ("--classes", "--channels", "--epoch-seconds"))


@pytest.mark.parametrize("name", ["grieger", "schwabedal", "slumbernet"])
def test_each_recipe_trains_and_its_model_runs_live_as_in_onnxruntime(mouse, config, tmp_path, name):
    out = tmp_path / "model.onnx"
    call(
        TRAIN, "train", narrowed(tmp_path, name), "--out", out, "--mice", 5, "--hours", 0.1, "--passes", 1, "--steps", 3
    )
    folds = json.loads(out.with_suffix(".json").read_text())["folds"]
    assert len(folds) == (5 if name == "slumbernet" else 1) and ("artifacts" in folds[0]["figures"]) == (
        name == "schwabedal"
    )
    assert largest_difference(out, somnod("trace", mouse, "--model", out)[:600]) < 1e-4
    live = somnod(
        "run", config(f'source.s = {{ type = "file", path = "{mouse}", speed = 0 }}\nanimal.m1.model = "model.onnx"')
    )
    assert len(stages(live)) == (180 if name == "grieger" else 450)


def test_a_killed_run_resumes_to_the_same_model(tmp_path):
    command = [
        TRAIN,
        "train",
        narrowed(tmp_path, "schwabedal"),
        "--mice",
        4,
        "--hours",
        0.1,
        "--passes",
        8,
        "--steps",
        10,
        "--out",
    ]
    call(*command, tmp_path / "whole.onnx")
    with Process(*command, tmp_path / "broken.onnx"):
        wait_for((tmp_path / "broken.checkpoint").exists)
    assert "resuming after pass" in call(*command, tmp_path / "broken.onnx").stderr
    assert (tmp_path / "broken.onnx").read_bytes() == (tmp_path / "whole.onnx").read_bytes()
    assert "<polyline" in (tmp_path / "whole.svg").read_text()


def test_the_mssv_tree_trains_with_a_split_by_lab(data, mouse, tmp_path):
    tree = shutil.copytree(data / "mssv", tmp_path / "mssv", copy_function=shutil.copyfile)
    labs = dict(line.split() for line in (tree / "participants.tsv").read_text().splitlines()[1:])
    for animal in {lab: animal for animal, lab in labs.items()}.values():
        events = sorted(tree.glob(f"{animal}/eeg/*_events.tsv"))[0]
        events.parent.chmod(0o755)
        shutil.copy(mouse, events.with_name(events.name.replace("_events.tsv", "_eeg.edf")))
    call(
        TRAIN,
        "train",
        narrowed(tmp_path, "grieger-3"),
        "--data",
        tree,
        "--out",
        tmp_path / "m.onnx",
        "--split-by",
        "lab",
        "--folds",
        5,
        "--passes",
        1,
        "--steps",
        2,
    )
    folds = json.loads((tmp_path / "m.json").read_text())["folds"]
    assert sorted(lab for fold in folds for lab in fold["held_out"]) == sorted(set(labs.values()))


def test_finetuning_gains_on_a_rig_far_outside_the_training_range(tmp_path):
    path, out = strange_rig(tmp_path, 12), tmp_path / "lab.onnx"
    (tmp_path / "list.csv").write_text(
        f"My mice\r\n\r\nRecording;Animal;EEG;EMG\r\n{path.name};a;1;2\r\n", encoding="utf-16"
    )
    done = call(TRAIN, "finetune", "--data", tmp_path / "list.csv", "--out", out, "--steps", 150)
    figures = json.loads(out.with_suffix(".json").read_text())
    assert figures["after"]["kappa"] > figures["before"]["kappa"] + 0.1 and "worse" not in done.stderr, done.stdout
    kappas = [
        somnod("eval", path, "--labels", labels_of(path), "--json", *flags)[0]["kappa"]
        for flags in ([], ["--model", out])
    ]
    assert kappas[1] > kappas[0] + 0.1


def test_finetuning_warns_of_a_missing_class_and_of_a_worse_result(mouse, tmp_path):
    labels = tmp_path / "labels.tsv"
    labels.write_text(labels_of(mouse).read_text().replace("\tREM", "\tUnscored"))
    done = call(
        TRAIN,
        "finetune",
        mouse,
        "--labels",
        labels,
        "--out",
        tmp_path / "lab.onnx",
        "--steps",
        4,
        "--learning-rate",
        0.05,
    )
    assert "no REM is among the training labels" in done.stderr and "is worse than" in done.stderr
