"""Yosys and the openXC7 tools: a bitstream for a 7-series part without Vivado."""

import os
import re
import shutil
from pathlib import Path

from boards import constraints
from boards.board import BoardError
from boards.flows import yosys
from boards.flows.job import BITSTREAM, FlowError, Job, Result

SCRIPT = "route.sh"
TOOLS = ["nextpnr-xilinx", "fasm2frames", "xc7frames2bit"]
SETTINGS = {
    "NEXTPNR_XILINX_CHIPDB": "the part's chip database, a .bin file",
    "PRJXRAY_DB_DIR": "Project X-Ray's database folder",
}
_SERIES = {"xc7a": "artix7", "xc7k": "kintex7", "xc7s": "spartan7", "xc7z": "zynq7"}


def run(job: Job) -> Result:
    job.require_top()
    series = _SERIES.get(job.board.part[:4].lower())
    if series is None:
        raise BoardError(f"openXC7 does not cover {job.board.part}; use --flow vivado")
    sources = job.stage()
    job.render(
        SCRIPT,
        series=series,
        settings=SETTINGS,
        netlist=yosys.NETLIST,
        constraints=constraints.file_name(job.board),
        bitstream=BITSTREAM,
    )
    commands = [
        f"{yosys.synth_command(job)} -abc9",
        "delete t:$scopeinfo",
        f"write_json {yosys.NETLIST}",
    ]
    yosys.write_script(job, sources, commands)
    settings = _require_tools(job)

    area = yosys.synthesize(job, sources, commands)
    if area.excess(job.board.capacity):
        return Result(job.top, area)
    job.execute(["env", *settings, "sh", SCRIPT], "route.log")
    # nextpnr reports once after placing and once after routing.
    speeds = re.findall(r"Max frequency for clock .*: ([\d.]+) MHz", job.read("route.log"))
    if not speeds:
        raise FlowError(f"{job.folder / 'route.log'}: nextpnr-xilinx reported no frequency")
    return Result(job.top, area, job.board.clock_mhz, float(speeds[-1]), job.folder / BITSTREAM)


def _require_tools(job: Job) -> list[str]:
    """The settings as assignments, with paths that hold in the job's folder too."""
    paths = {name: os.environ.get(name, "") for name in SETTINGS}
    missing = [f"put {tool} on PATH" for tool in TOOLS if not shutil.which(tool)]
    missing += [
        f"set {name} to {SETTINGS[name]}" for name in paths if not os.path.exists(paths[name])
    ]
    if missing:
        raise BoardError(
            "the openxc7 flow needs the openXC7 toolchain (https://github.com/openXC7): "
            f"install it, {', '.join(missing)}. Its scripts are in {job.folder}: "
            f"run yosys {yosys.SCRIPT}, then sh {SCRIPT}"
        )
    return [f"{name}={Path(path).absolute()}" for name, path in paths.items()]
