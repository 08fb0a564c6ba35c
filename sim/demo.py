"""`make sim`: from a sound, through freshly built RTL, to a label."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from codegen import compiler
from codegen.cli import describe
from sim import verify
from sim.cli import show
from sw.audio import synthetic
from sw.inputs import Inputs
from sw.quantize import host
from sw.text import printable

log = logging.getLogger("lungforge")


def demo(model: str, source: Path | None, sizes: Mapping[str, Any]) -> None:
    # Arrays are in the model's own units, so they also tell the ranges that it may not state.
    calib = [source] if source and source.suffix.lower() == ".npz" else None
    build = compiler.build(model, Path("build", "sim"), calib=calib, **sizes)
    print(describe(build), flush=True)
    graph, about = build.graph, build.metadata

    inputs = Inputs(graph.inputs, about)
    if source:
        name, samples = str(source), inputs.gather([source])
        for warning in host.saturation(graph, samples):
            log.warning(warning)
    elif about.front_end:
        name, samples = synthetic.NAME, inputs.generated(1)
    else:
        name, samples = "generated noise", None
    print(printable(f"{'input':<10} {name}"), flush=True)
    tensors = host.encode(graph, samples) if samples else verify.generated(build, 1)
    result, outputs = verify.compare(build, tensors)
    show(build, result)

    port = graph.outputs[0]
    scores = np.stack([host.decode(graph, each)[port.name].ravel() for each in outputs])
    if len(about.labels) == scores.shape[1] and not calib:
        label, combined = about.decide(scores)
        print(printable(f"{'label':<10} {label} (score {combined.max():.2f})"))
    else:
        picks = scores[:, 0].astype(int) if port.host_op == "ArgMax" else scores.argmax(axis=1)
        labels = [about.labels[pick] if about.labels else str(pick) for pick in picks]
        print(printable(f"{'label':<10} {', '.join(labels)}"))
