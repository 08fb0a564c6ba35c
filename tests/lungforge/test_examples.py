import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile

from tests.lungforge.tones import RATE, tones

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name, *arguments):
    command = [sys.executable, EXAMPLES / name, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_pytorch_model_becomes_verified_rtl(tmp_path):
    printed = example("pytorch_to_rtl.py", tmp_path / "mon modèle")
    assert "bit-exact on 4 inputs" in printed
    assert float(re.search(r"from PyTorch: (\S+)", printed)[1]) < 0.03


def test_recordings_become_a_monitor(tmp_path):
    random = np.random.default_rng(0)

    def record(name, letters):
        sound = tones(letters)
        soundfile.write(tmp_path / name, sound + random.normal(0, 0.05, len(sound)), RATE)
        return name

    rows = [
        f"{record(f'{label} {patient}.wav', label[0].lower() * 2)},{label},{patient},0,2"
        for patient in range(10)
        for label in ("Normal", "Wheeze")
    ]
    (tmp_path / "études.csv").write_text("\n".join(["file,label,patient,start,end", *rows]))
    audio = tmp_path / record("night.wav", "nnnwwwwnnn")
    printed = example("recordings_to_monitor.py", tmp_path / "études.csv", audio, tmp_path / "out")
    [(start, end)] = re.findall(r"(\S+) s to (\S+) s: Wheeze", printed)
    assert abs(float(start) - 3) < 0.8 and abs(float(end) - 7) < 0.8
    assert printed.endswith("verdict: Wheeze\n")
