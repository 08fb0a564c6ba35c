"""A toy study: a low or a high tone in noise, from twelve patients."""

import numpy as np
import pytest
import soundfile

from sw import cli, command

RATE = 2000
PITCHES = {"Normal": 150, "Wheeze $1$": 600}
RECIPE = """
[data]
set = "manifest"
folds = 4
holdout = 0.25
demographics = [{ name = "age", high = 20 }, { name = "sex", kind = "sex" }]
[front_end]
kind = "logmel"
rate = 2000
seconds = 0.512
stride = 0.512
frame = 128
hop = 64
bands = 16
[model]
name = "lungnet"
width = 4
dense = [8]
dropout = 0.1
[training]
epochs = 4
epoch_size = 128
batch = 16
rate = 0.01
qat_epochs = 1
thresholds = true
[augment]
roll = 1
unknown = 0.2
[search]
"training.rate" = { low = 0.003, high = 0.03, log = true }
"model.dense" = { choices = [[], [8]] }
"""


def write_manifest(folder, patients, pitches=PITCHES):
    random = np.random.default_rng(patients[0])
    rows = ["file,label,patient,age,sex,verified"]
    for patient in patients:
        for take, (label, pitch) in enumerate([*pitches.items()] * 3):
            tone = np.sin(2 * np.pi * pitch * random.uniform(0.9, 1.1) * np.arange(RATE) / RATE)
            name = f"{patient}_{take}.wav"
            soundfile.write(folder / name, 0.3 * tone + random.normal(0, 0.05, RATE), RATE)
            rows.append(
                f"{name},{label},p{patient},{patient % 20},{'FM'[patient % 2]},{take // 2 % 2}"
            )
    path = folder / f"from-{patients[0]}.csv"
    path.write_text("\n".join(rows))
    return path


def sw(*arguments):
    return command.run("sw", None, [cli.add_verbs], [str(argument) for argument in arguments])


@pytest.fixture(scope="package", autouse=True)
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "toy.toml").write_text(RECIPE)
    write_manifest(folder, range(12))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LUNGFORGE_CACHE", str(folder / "cache"))
        yield folder


@pytest.fixture(scope="package")
def toy(study):
    """The arguments of `train` and `tune` that name the toy recipe and its data."""
    return [study / "toy.toml", "--data", study / "from-0.csv"]


@pytest.fixture(scope="package")
def trained(study, toy):
    assert sw("train", *toy, "--out", study / "run") == 0
    return study / "run"


@pytest.fixture(scope="package")
def exported(study, trained):
    assert sw("export", trained) == 0
    return study / "run.onnx"
