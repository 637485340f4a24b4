"""The figures in docs/accuracy.md: the built-in models beside Somnus, on real and on simulated recordings."""

import argparse
import csv
import json
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly, welch

from lab import (
    DATA,
    ROOT,
    SOMNOD,
    Argument,
    Json,
    Signal,
    agreement,
    call,
    labels_of,
    only,
    read_signal,
    somnod,
    stages,
    write_signal,
)

REAL = DATA / "recordings"
LABELLED = [REAL / f"{name}.edf" for name in ("chen-1", "chen-2", "shen")]
MAIN = ["Wake", "NREM", "REM"]
SCRATCH = ROOT / "target" / "bench"
Pairs = Counter[tuple[str, str]]


def merged(stage: str) -> str:
    return "NREM" if stage == "PreREM" else stage


def truth(recording: Path) -> list[str]:
    """The label at the middle of each 4 s epoch."""
    rows = [line.split("\t") for line in call(SOMNOD, "labels", labels_of(recording)).stdout.splitlines()[1:]]
    epochs = ["Unscored"] * (int(float(rows[-1][0]) + float(rows[-1][1])) // 4 + 1)
    for onset, duration, stage in rows:
        first, last = (round(time / 4) for time in (float(onset), float(onset) + float(duration)))
        epochs[first:last] = [stage] * (last - first)
    return epochs


def compare(labels: list[str], predicted: list[str]) -> Pairs:
    return Counter((merged(a), merged(b)) for a, b in zip(labels, predicted, strict=False) if merged(a) in MAIN)


def accuracy(pairs: Pairs) -> float:
    return sum(pairs[stage, stage] for stage in MAIN) / pairs.total()


def margin(pairs: Pairs, side: int, stage: str) -> int:
    return sum(count for pair, count in pairs.items() if pair[side] == stage)


def f1(pairs: Pairs, stage: str) -> float:
    return 2 * pairs[stage, stage] / max(1, margin(pairs, 0, stage) + margin(pairs, 1, stage))


def kappa(pairs: Pairs) -> float:
    chance = sum(margin(pairs, 0, stage) * margin(pairs, 1, stage) for stage in MAIN) / pairs.total() ** 2
    return (accuracy(pairs) - chance) / (1 - chance)


def somnus(recording: Path) -> list[str]:
    out = SCRATCH / f"{recording.stem}-somnus.csv"
    if not out.exists() or out.stat().st_mtime < recording.stat().st_mtime:
        call(sys.executable, "-m", "somnus.predict", "--score", recording, "--eeg", 1, "--emg", 2, "--out", out)
    with out.open() as file:
        return [max([*MAIN, "Artifact"], key=lambda stage: float(row[stage])) for row in csv.DictReader(file)]


def on_real(flags: list[Argument], with_peer: bool) -> None:
    for recording in LABELLED:
        labels, events = truth(recording), somnod("score", recording, *flags)
        offline = stages(somnod("score", recording, "--offline", *flags))
        fired = [(event["time"], labels[int(event["time"] / 4)]) for event in only(events, "trigger")]
        peer = f", Somnus {accuracy(compare(labels, somnus(recording))):.3f}" if with_peer else ""
        print(
            f"{recording.stem}: live {accuracy(compare(labels, stages(events))):.3f}, offline {accuracy(compare(labels, offline)):.3f}{peer}; triggers {fired}"
        )
        print(
            "   errors", {pair: count for pair, count in compare(labels, stages(events)).items() if pair[0] != pair[1]}
        )
    late: dict[str, Pairs] = {}
    for recording in LABELLED:
        (channels, rate), labels = read_signal(recording), truth(recording)
        for start in range(300, int(channels.shape[1] / rate) - 120, 300):
            part = write_signal(SCRATCH / "part.edf", channels[:, int(start * rate) :], rate)
            late.setdefault(recording.stem, Counter()).update(
                compare(labels[start // 4 :], stages(somnod("score", part, *flags)))
            )
    print("started at every fifth minute:", {name: round(accuracy(pairs), 3) for name, pairs in late.items()})
    channels, rate = read_signal(LABELLED[1])
    plain = stages(somnod("score", LABELLED[1], *flags))
    variants = {
        "x 1000": (channels * 1000, rate, 1.0),
        "/ 1000": (channels / 1000, rate, 1.0),
        "inverted": (-channels, rate, 1.0),
        "128 Hz": (resample_poly(channels, 16, 25, axis=1), 128.0, 1.0),
        "992.06 Hz": (resample_poly(channels, 625, 126, axis=1), 1000 / 1.008, 1.008),
    }
    changed = {
        name: stages(somnod("score", write_signal(SCRATCH / "part.edf", *variant), *flags))
        for name, variant in variants.items()
    }
    print("chen-2 unchanged:", {name: round(agreement(plain, own), 3) for name, own in changed.items()})


def without_sleep(both: list[Argument], alone: list[Argument]) -> None:
    cases: list[list[Argument]] = [
        ["misleep", "--eeg", eeg, "--emg", emg, *both] for eeg in range(1, 5) for emg in range(1, 5) if eeg != emg
    ]
    cases += [["misleep", "--eeg", eeg, *alone] for eeg in range(1, 5)]
    cases.append(["seizures", *alone])
    eight = [somnod("score", REAL / "faster2-8-mice.edf", "--eeg", n, "--emg", n + 1, *both) for n in range(1, 16, 2)]
    print("triggers in faster2:", [len(only(events, "trigger")) for events in eight])
    counts = [len(only(somnod("score", REAL / f"{name}.edf", *flags), "trigger")) for name, *flags in cases]
    print(f"triggers in misleep, over every choice of channels: {sum(counts[:-1])}; in seizures: {counts[-1]}")


def simulated(seed: int, hours: float) -> Path:
    path = SCRATCH / f"mouse-{seed}-{hours:g}h.edf"
    if not labels_of(path).exists():
        call(SOMNOD, "simulate", path, "--hours", hours, "--seed", seed)
    return path


def describe(name: str, mice: list[Pairs]) -> str:
    pooled: Pairs = sum(mice, Counter())
    kappas = [kappa(pairs) for pairs in mice]
    each = ", ".join(f"{stage} {f1(pooled, stage):.3f}" for stage in MAIN)
    return f"{name}: macro F1 {np.mean([f1(pooled, stage) for stage in MAIN]):.3f} ({each}), kappa median {np.median(kappas):.3f}, lowest {min(kappas):.3f}"


def on_simulated(mice: list[Path], flags: list[Argument]) -> None:
    def judge(path: Path) -> Json:
        return dict(json.loads(call(SOMNOD, "eval", path, "--labels", labels_of(path), "--json", *flags).stdout))

    def confusion(figures: Json) -> Pairs:
        return Counter({(a, b): count for a, row in figures["confusion"].items() for b, count in row.items()})

    def timing(loops: list[Json]) -> str:
        total = {
            key: sum(loop[key] for loop in loops)
            for key in ("caught_over_20_s", "rem_bouts_over_20_s", "false_triggers", "labelled_hours")
        }
        return f"caught {total['caught_over_20_s'] / total['rem_bouts_over_20_s']:.3f}, false an hour {total['false_triggers'] / total['labelled_hours']:.3f}"

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(judge, mice))
    five: Pairs = sum((confusion(result["all_classes"]) for result in results), Counter())
    print(
        describe("simulated", [confusion(result) for result in results]),
        f"; pre-REM F1 {f1(five, 'PreREM'):.3f}, artifact F1 {f1(five, 'Artifact'):.3f}",
    )
    if "--offline" not in flags:
        latency = np.percentile([value for result in results for value in result["closed_loop"]["latencies"]], [50, 90])
        print(
            f"   {timing([result['closed_loop'] for result in results])}, latency median {latency[0]:.2f} s, 90th percentile {latency[1]:.2f} s"
        )


def features(eeg: Signal, emg: Signal | None, rate: float) -> dict[str, float]:
    """In dB: each band's median share of the EEG and its swing from epoch to epoch, and the EMG's contrast."""

    def powers(x: Signal, low: float, high: float) -> Signal:
        size = int(4 * rate)
        hz, density = welch(x[: len(x) // size * size].reshape(-1, size), rate, nperseg=size // 2)
        return np.asarray(10 * np.log10(density[:, (hz >= low) & (hz < high)].sum(axis=1) + 1e-30))

    def swing(db: Signal) -> float:
        return float(np.diff(np.percentile(db, [5, 95]))[0])

    bands = {
        name: powers(eeg, *edges)
        for name, edges in {"delta": (1, 4), "theta": (6, 9), "sigma": (10, 15), "beta": (16, 24)}.items()
    }
    found = {name: float(np.median(db - powers(eeg, 1, 24))) for name, db in bands.items()}
    found |= {f"{name} swing": swing(db) for name, db in bands.items()}
    return found | ({} if emg is None else {"EMG contrast": swing(powers(emg, 25, 45))})


def coverage() -> None:
    """Where real recordings lie outside 200 simulated mice, cut to the same length since swings grow with it."""
    signals = [read_signal(simulated(seed, 0.5)) for seed in range(1, 201)]
    for path in sorted(REAL.glob("*.edf")):
        channels, rate = read_signal(path)
        seconds = int(channels.shape[1] / rate)
        mice = [features(eeg[: int(seconds * hz)], emg[: int(seconds * hz)], hz) for (eeg, emg), hz in signals]
        for first in range(0, len(channels), 2):
            own = features(channels[first], channels[first + 1] if first + 1 < len(channels) else None, rate)
            ranges = {key: (min(mouse[key] for mouse in mice), max(mouse[key] for mouse in mice)) for key in own}
            outside = [
                f"{key} {own[key]:.1f} not in {low:.1f} to {high:.1f}"
                for key, (low, high) in ranges.items()
                if not low <= own[key] <= high
            ]
            print(f"{path.stem}, channel {first + 1}:", "; ".join(outside) or "inside")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mice", type=int, default=20)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--first-seed", type=int, default=9101)
    parser.add_argument("--model", type=Path, help="judge this EEG + EMG model, and nothing else")
    parser.add_argument("--eeg-model", type=Path, help="judge this model of the EEG alone, and nothing else")
    arguments = parser.parse_args()
    SCRATCH.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(2) as pool:
        mice = list(pool.map(lambda n: simulated(arguments.first_seed + n, arguments.hours), range(arguments.mice)))
    both, alone = (["--model", path] if path else [] for path in (arguments.model, arguments.eeg_model))
    built_in = not (both or alone)
    for title, flags, wanted in [("EEG + EMG", both, both), ("EEG alone", ["--emg", "none", *alone], alone)]:
        if wanted or built_in:
            print(f"\n== {title}")
            on_real(flags, built_in and flags is both)
            on_simulated(mice, flags)
    without_sleep(both, alone)
    if built_in:
        print("\n== With hindsight, EEG + EMG")
        on_simulated(mice, ["--offline"])
        coverage()
        print(describe("Somnus", [compare(truth(path), somnus(path)) for path in mice]))


if __name__ == "__main__":
    main()
