"""Native Yosys, in a child process: it keeps global state, and exits on an error."""

import subprocess
import sys
import tempfile
from pathlib import Path

_CHILD = "import sys; from pyosys import libyosys as y; y.run_pass('script ' + sys.argv[1])"


class YosysError(RuntimeError):
    """Yosys stopped; the message holds its last words."""


def run(script: str, cwd: Path, log: Path | None = None) -> None:
    """Run `script`, one command a line, in `cwd`. All that Yosys prints goes to `log`."""
    with (
        tempfile.NamedTemporaryFile("w", suffix=".ys", dir=cwd, encoding="utf-8") as commands,
        log.open("w+b") if log else tempfile.TemporaryFile() as output,
    ):
        commands.write(script + "\n")
        commands.flush()
        child = [sys.executable, "-P", "-c", _CHILD, Path(commands.name).name]
        status = subprocess.run(child, cwd=cwd, stdout=output, stderr=output).returncode
        if status:
            output.seek(0)
            ending = b"".join(output.readlines()[-5:]).decode(errors="replace").strip()
            raise YosysError(f"Yosys stopped with status {status}:\n{ending}")
