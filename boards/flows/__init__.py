"""The synthesis flows. Each has `run(job)`, and works in `synth/FLOW/` of the build folder."""

from pathlib import Path

from boards.board import Board, BoardError
from boards.flows import nextpnr, openxc7, vivado, yosys
from boards.flows.job import BITSTREAM, FOLDER, Area, FlowError, Job, Result

__all__ = ["Area", "FlowError", "Job", "Result", "newest_bitstream", "run", "suitable"]

_FLOWS = {
    "yosys": (yosys.run, {"xc7", "xcup", "ecp5"}),
    "nextpnr": (nextpnr.run, {"ecp5"}),
    "openxc7": (openxc7.run, {"xc7"}),
    "vivado": (vivado.run, {"xc7", "xcup"}),
}


def suitable(board: Board) -> list[str]:
    """The flows that serve a board, the one to prefer for a bitstream last."""
    return [name for name, (_, families) in _FLOWS.items() if board.family in families]


def newest_bitstream(build: Path) -> Path | None:
    """Of the UART top level, whether `run` made it or a flow's script run by hand."""
    found = (build / FOLDER).glob(f"*/{BITSTREAM}")
    return max(found, key=lambda path: path.stat().st_mtime, default=None)


def run(job: Job) -> Result:
    """Raises BoardError if the flow cannot be started, and FlowError if one of its tools fails."""
    if job.flow not in suitable(job.board):
        raise BoardError(
            f"{job.build}: built for {job.board.name}, which has no flow {job.flow}; "
            f"choose from {', '.join(suitable(job.board))}"
        )
    return _FLOWS[job.flow][0](job)
