"""Prints an animal's stages as somnod scores them: python receive_stages.py m1"""

import sys

import pylsl

inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"somnod-{sys.argv[1]}-stages")[0])
while True:
    (stage,), start = inlet.pull_sample()
    print(f"{start:.2f} {stage}")
