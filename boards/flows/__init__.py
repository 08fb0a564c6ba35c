"""The synthesis flows. Each has `run(job)`, and works in `synth/FLOW/` of the build folder."""

from boards.board import BoardError
from boards.flows import nextpnr, openxc7, vivado, yosys
from boards.flows.job import Area, FlowError, Job, Result

__all__ = ["Area", "FlowError", "Job", "Result", "run"]

_FLOWS = {
    "yosys": (yosys.run, {"xc7", "xcup", "ecp5"}),
    "nextpnr": (nextpnr.run, {"ecp5"}),
    "openxc7": (openxc7.run, {"xc7"}),
    "vivado": (vivado.run, {"xc7", "xcup"}),
}


def run(job: Job) -> Result:
    """Raises BoardError if the flow cannot be started, and FlowError if one of its tools fails."""
    suitable = [name for name, (_, families) in _FLOWS.items() if job.board.family in families]
    if job.flow not in suitable:
        raise BoardError(
            f"{job.build}: built for {job.board.name}, which has no flow {job.flow}; "
            f"choose from {', '.join(suitable)}"
        )
    return _FLOWS[job.flow][0](job)
