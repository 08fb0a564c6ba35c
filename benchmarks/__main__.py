"""Measure the rows of docs/benchmarks.md, and print its table."""

import argparse
import json
import logging
import os
import sys
from pathlib import Path
from typing import Any

from benchmarks.rows import ROWS, measure

FOLDER = Path("build", "bench")


def cells(name: str, found: dict[str, Any]) -> dict[str, str]:
    report, cycles, real = found["report"], found["cycles"], found["synthesis"]
    traffic = report["traffic_bytes"]

    def area(used: dict[str, Any]) -> str:
        return f"{used['lut']:,} / {used['dsp']:,} / {used['bram36']:g}"

    return {
        "workload": name,
        "array": "{pe}x{lanes}x{pixels}".format(**report["array"]),
        "cycles": f"{cycles:,}",
        "model error": f"{report['cycles'] / cycles - 1:+.2%}"
        if report["cycles"] != cycles
        else "0",
        "busy": f"{report['array_macs'] / cycles / report['multipliers']:.0%}",
        "ms at target": f"{cycles / report['target_mhz'] / 1e3:,.4g}",
        "CPU ms": f"{found['cpu_ms']:.3g}",
        "estimated area": area(report["resources"]),
        "Yosys area": area(real) if real else "not run",
        "block RAM MB": f"{(sum(traffic.values()) - traffic['dram_reads']) / 1e6:,.2f}",
        "DRAM MB": f"{traffic['dram_reads'] / 1e6:.3g}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--no-synth", action="store_true", help="leave out Yosys")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - ROWS.keys():
        parser.error(f"no row {', '.join(sorted(unknown))}: choose from {', '.join(ROWS)}")
    # Ranges guessed from noise serve for timing, so their warnings say nothing here.
    logging.getLogger("lungforge").setLevel(logging.ERROR)
    data = os.environ.get("LUNGFORGE_DATA")
    FOLDER.mkdir(parents=True, exist_ok=True)

    for name in arguments.rows or ROWS:
        if not (model := ROWS[name].path(FOLDER, Path(data, "models") if data else None)):
            print(f"{name}: left out, since LUNGFORGE_DATA is not set", file=sys.stderr)
            continue
        print(f"{name}: measuring", file=sys.stderr)
        found = measure(ROWS[name], model, FOLDER / name, with_synthesis=not arguments.no_synth)
        (FOLDER / f"{name}.json").write_text(json.dumps(found))

    measured = ((name, FOLDER / f"{name}.json") for name in ROWS)
    if rows := [cells(n, json.loads(path.read_text())) for n, path in measured if path.exists()]:
        for line in list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows):
            print("|", " | ".join(line), "|")


main()
