"""eval, export, personalize and tune, on the toy study."""

import json
import tomllib

import numpy as np
import onnx
import pytest
from distributed import LocalCluster

from sw.data import manifest
from sw.training import examples, export, tune
from sw.training.exported import Exported
from tests.sw.training.conftest import PITCHES, sw, write_manifest


def results(capsys, *arguments):
    capsys.readouterr()
    assert sw(*arguments, "--json") == 0
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def test_pytorch_onnx_and_integers_all_learn_the_task(toy, trained, exported, capsys):
    widths = ["--bits", 8, "--weights", "linear", "log5"]
    found = results(capsys, "eval", trained, *toy[1:], "--no-plots")
    found += results(capsys, "eval", exported, *toy[1:], "--no-plots", *widths)
    assert [r["width"] for r in found] == ["float", "float", "8 bits", "8 bits, log5 weights"]
    for result in found:
        assert (result["score"], result["items"], result["patients"]) == (1, 18, 3)
        assert list(result["classes"]) == list(PITCHES)


def test_eval_prints_a_table_and_draws_three_plots(toy, exported, tmp_path, capsys):
    assert sw("eval", exported, *toy[1:], "--out", tmp_path) == 0
    assert "test, by the icbhi metric: 1.0000 (95%: 1.0000 to 1.0000" in capsys.readouterr().out
    assert {path.stem for path in tmp_path.glob("run-float/*.png")} == {"confusion", "roc", "tsne"}


def test_a_new_manifest_is_scored_whole_and_its_labels_must_be_the_models(
    exported, tmp_path, capsys
):
    swapped = write_manifest(tmp_path, [50], {"normal": 600, "WHEEZE $1$": 150})
    (result,) = results(capsys, "eval", exported, "--data", swapped, "--no-plots")
    assert (result["score"], result["items"], result["interval"]) == (0, 6, [None, None])
    assert sw("eval", exported, "--data", write_manifest(tmp_path, [51], {"Hum": 50})) == 2
    assert "no class 'Hum'" in capsys.readouterr().err


def test_leaving_one_person_out_scores_everybody_once(toy, tmp_path, capsys):
    data = ["--data", write_manifest(tmp_path, range(3))]
    folds = ["--set", "data.folds=0", "--epochs", 1, "--cross-validate"]
    assert sw("train", toy[0], *data, *folds, "--out", tmp_path / "folds") == 0
    (result,) = results(capsys, "eval", tmp_path / "folds", *data, "--no-plots")
    assert (result["items"], result["patients"]) == (18, 3)


def test_an_export_stands_alone_and_names_no_path(study, exported):
    model = Exported.load(str(exported))
    onnx.checker.check_model(model.proto)
    assert model.metadata.ranges.keys() == model.graph.shapes.keys()
    assert not any(word in exported.read_bytes() for word in (b".py", str(study).encode()))


def test_an_export_that_differs_from_pytorch_is_not_written(
    trained, exported, tmp_path, monkeypatch
):
    wrong = onnx.load(exported)
    bias = next(
        tensor for tensor in wrong.graph.initializer if tensor.name.endswith("dense.1.bias")
    )
    bias.raw_data = np.array([9, -9], np.float32).tobytes()
    monkeypatch.setattr(export, "to_onnx", lambda *_: wrong)
    assert sw("export", trained, "--out", tmp_path / "wrong.onnx") == 1
    assert not list(tmp_path.iterdir())


def test_personalizing_changes_only_the_dense_stage_and_helps(exported, tmp_path, capsys):
    # This patient's two sounds mean the opposite of everybody else's.
    data, out = (
        write_manifest(tmp_path, [60], {"Normal": 600, "Wheeze $1$": 150}),
        tmp_path / "p.onnx",
    )
    (result,) = results(capsys, "personalize", exported, "--data", data, "--out", out)
    scores = {kind: part["score"] for kind, part in result["parts"].items()}
    assert scores["tuned"] > scores["general"] and scores["majority"] == 0

    before, after = Exported.load(str(exported)), Exported.load(str(out))
    pairs = zip(before.proto.graph.initializer, after.proto.graph.initializer, strict=True)
    assert {old.name.split(".")[1] for old, new in pairs if old != new} == {"dense"}
    windows = examples.collect(manifest.load(data), after.metadata)
    assert np.mean(after.in_integers(windows, 8, None).argmax(1) == windows.classes) > 0.8


def test_a_patient_screened_as_healthy_is_not_tuned(exported, tmp_path, capsys):
    data, out = write_manifest(tmp_path, [61], {"Normal": 150}), tmp_path / "p.onnx"
    (result,) = results(capsys, "personalize", exported, "--data", data, "--out", out)
    assert "screened as healthy" in result["note"] and not out.exists()


def test_tune_resumes_from_local_processes_on_a_cluster(toy, tmp_path, capsys, monkeypatch):
    search = ["tune", *toy, "--epochs", 1, "--out", tmp_path / "search"]
    assert sw(*search, "--trials", 1) == 0

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(tune, "wait", interrupt)
        assert sw(*search, "--trials", 2) == 130
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert sw(*search, "--trials", 3, "--scheduler", cluster.scheduler_address) == 0
    trials = [line for line in capsys.readouterr().out.splitlines() if line.startswith("trial")]
    assert [line[:17] for line in trials] == [f"trial {number}: held out" for number in range(3)]
    assert len({line.partition(";")[2] for line in trials}) == 3

    best = tmp_path / "search/best.toml"
    assert 0.003 <= tomllib.loads(best.read_text())["training"]["rate"] <= 0.03
    assert sw("train", *toy, "--config", best, "--epochs", 0, "--out", tmp_path / "run") == 0
    assert sw(*search, "--seed", 1) == 2


@pytest.mark.parametrize("options", [["--bits", 3], ["--weights", "log"], ["--split", "other"]])
def test_eval_refuses_what_it_cannot_do(toy, exported, options):
    assert sw("eval", exported, *toy[1:], *options) == 2
