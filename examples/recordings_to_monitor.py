"""Your own recordings to a monitor. It needs the extra `train`.

Usage: python examples/recordings_to_monitor.py MANIFEST.csv AUDIO [FOLDER]

The manifest has the columns file, label, patient, and each labelled sound's start and end in
seconds. Call the class in which nothing is found "Normal". AUDIO is the recording to follow.
"""

import subprocess
import sys
from pathlib import Path

import lungforge

if len(sys.argv) < 3:
    sys.exit(__doc__)
manifest, audio = sys.argv[1:3]
folder = Path(sys.argv[3] if len(sys.argv) > 3 else "build/my-monitor")
recipe, run, model = Path(__file__).with_suffix(".toml"), folder / "run", folder / "model.onnx"

for verb in (["train", recipe, "--data", manifest, "--out", run], ["export", run, "--out", model]):
    subprocess.run([sys.executable, "-m", "lungforge", *verb], check=True)

# The exported file carries its front end, labels and ranges, so nothing more need be said.
accelerator = lungforge.build(model, folder / "accelerator")

for found in accelerator.monitor(audio):
    if isinstance(found, lungforge.Event):
        print(f"{found.start:.1f} s to {found.end:.1f} s: {found.label}")
    else:
        print(f"verdict: {found.label}")
