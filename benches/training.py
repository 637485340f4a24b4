"""Training speed on the CPU beside PyTorch, and the papers' networks learning simulated mice."""

import json
import sys
from pathlib import Path

from accuracy import SCRATCH, simulated
from lab import ROOT, TRAIN, Argument, Json, call, labels_of, measure, recipe_with, somnod, strange_rig


def train(recipe: Path, *flags: Argument) -> Json:
    call(TRAIN, "train", recipe, "--out", SCRATCH / "trained.onnx", *flags)
    return dict(json.loads((SCRATCH / "trained.json").read_text()))


def speed() -> None:
    for filters in (96, 32):
        recipe = recipe_with(SCRATCH, "grieger", filters=[filters] * 8, batch=32)
        last = train(recipe, "--mice", 4, "--hours", 0.5, "--passes", 2, "--steps", 10)["folds"][0]["passes"][-1]
        own, theirs = (
            320 / last["seconds"],
            float(call("/usr/bin/python3", ROOT / "benches/torch_peer.py", filters).stdout),
        )
        print(
            f"{filters} filters: {own:.0f} windows a second; PyTorch {theirs:.0f}; ratio {own / theirs:.2f}; loading {last['loading_seconds'] / last['seconds']:.1%}"
        )
    last = train(ROOT / "models/eeg-emg.toml", "--mice", 20, "--passes", 1, "--steps", 50)["folds"][0]["passes"][-1]
    print(f"built-in network: loading {last['loading_seconds'] / last['seconds']:.1%}")


def papers() -> None:
    """Narrowed, with small batches, and with the rates raised that would need hours."""
    quick = '{ kind = "exponential", start = 2e-4, peak = 2e-3, warm_up = 2, decay = 0.3 }'
    recipes = [
        recipe_with(SCRATCH, "grieger", filters=[16] * 8, batch=32, schedule=quick, passes=8),
        recipe_with(SCRATCH, "schwabedal", filters=[16] * 8, batch=32),
        recipe_with(
            SCRATCH,
            "slumbernet",
            filters=[4, 8, 8],
            batch=32,
            passes=2,
            schedule='{ kind = "halving", start = 3e-3, patience = 3, floor = 1e-7 }',
        ),
    ]
    for recipe in recipes:
        result = train(recipe, "--mice", 60, "--hours", 1, "--steps", 100)
        figures = result["folds"][0]["figures"]
        print(
            recipe.stem,
            {key: round(value, 3) for key, value in result["mean"].items()},
            {key: round(own["f1"], 2) for key, own in figures["classes"].items()},
        )
        if artifacts := figures.get("artifacts"):
            print(
                "   macro F1 on clean and artifact epochs:",
                *(round(artifacts[key]["macro_f1"], 3) for key in ("clean_epochs", "artifact_epochs")),
                "detection F1",
                round(artifacts["detection_f1"], 3),
            )


def memory() -> None:
    day = simulated(9001, 24)
    (SCRATCH / "many.csv").write_text("recording,animal\n" + "".join(f"{day.name},m{n}\n" for n in range(84)))
    recipe = recipe_with(SCRATCH, "grieger", validation=0.01)
    megabytes = measure(
        TRAIN,
        "train",
        recipe,
        "--data",
        SCRATCH / "many.csv",
        "--out",
        SCRATCH / "trained.onnx",
        "--passes",
        1,
        "--steps",
        1,
    )[1]
    print(f"Grieger's recipe at full size on 2,016 h: {megabytes:.0f} MB")


def finetune() -> None:
    out, (own, other) = SCRATCH / "tuned.onnx", (strange_rig(SCRATCH, seed) for seed in (12, 13))
    seconds = measure(TRAIN, "finetune", own, "--out", out)[0]
    held_out = json.loads(out.with_suffix(".json").read_text())
    choices: list[list[Argument]] = [[], ["--model", out]]
    new = [somnod("eval", other, "--labels", labels_of(other), "--json", *flags)[0]["kappa"] for flags in choices]
    print(
        f"finetune on an hour: {seconds:.0f} s; held-out kappa {held_out['before']['kappa']:.2f} to {held_out['after']['kappa']:.2f};",
        f"another mouse {new[0]:.2f} to {new[1]:.2f}",
    )


def gpu() -> None:
    """Needs SOMNOD_TRAIN to name a build with the feature gpu. Without dropout both devices see the same numbers."""
    recipe = recipe_with(SCRATCH, "schwabedal", filters=[8] * 8, batch=8, dropout=0)
    for device in ("cpu", "gpu"):
        passes = train(recipe, "--device", device, "--mice", 2, "--hours", 0.02, "--passes", 3, "--steps", 3)["folds"][
            0
        ]["passes"]
        print(device, "loss in each pass:", [round(own["loss"], 6) for own in passes])


if __name__ == "__main__":
    SCRATCH.mkdir(parents=True, exist_ok=True)
    for benchmark in (speed, papers, memory, finetune, gpu):
        if benchmark.__name__ in (sys.argv[1:] or ["speed", "papers", "memory", "finetune"]):
            benchmark()
