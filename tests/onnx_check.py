"""Runs a somnod model in onnxruntime, on the input that `somnod trace` shows."""

import json
from pathlib import Path

import numpy as np
import onnxruntime

from lab import Json

CLASSES = ["Wake", "NREM", "PreREM", "REM", "Artifact"]


def largest_difference(model: Path, ticks: list[Json]) -> float:
    session = onnxruntime.InferenceSession(model)
    metadata = json.loads(session.get_modelmeta().custom_metadata_map["somnod"])
    epoch = round(4 * metadata["epoch_seconds"])
    window, order = (
        epoch * metadata["window_epochs"] + 4 * metadata["past_seconds"],
        [CLASSES.index(name) for name in metadata["classes"]],
    )
    differences = []
    for end in range(window, len(ticks), epoch * max(1, len(ticks) // epoch // 30)):
        part = ticks[end - window : end]
        given = {
            "signal": np.concatenate([tick["signal"] for tick in part], axis=1),
            "levels": np.transpose([tick["levels"] for tick in part]),
        }
        outputs = session.run(
            None, {slot.name: given[slot.name][None].astype(np.float32) for slot in session.get_inputs()}
        )
        heads = {slot.name: values.ravel() for slot, values in zip(session.get_outputs(), outputs, strict=True)}
        clean = 1 - heads.pop("artifact", 0)
        differences += [abs(np.array(part[-1][name])[order] - clean * values).max() for name, values in heads.items()]
    return float(max(differences))
