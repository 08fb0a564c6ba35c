import os
import shutil

import pytest

import boards
from boards.flows import Job
from tests.boards import stand_in


@pytest.fixture
def job(tmp_path):
    """Makes a job on a fresh copy of the stand-in core's build, under an awkward name."""

    def make(flow, board, *, streams_weights=False):
        board = boards.find(board) if isinstance(board, str) else board
        build = shutil.copytree(stand_in.build(board), tmp_path / "my [bü$ld]")
        return Job(flow, board, build, streams_weights)

    return make


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a shell script on PATH, in the place of a tool that cannot be installed."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def write(name, script):
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)

    return write
