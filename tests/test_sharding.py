import socket
import subprocess
import sys
from pathlib import Path

import pytest


def run_together(module, *argument_lists):
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", module, *arguments],
            cwd=Path(__file__).parents[1],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for arguments in argument_lists
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=600)[0]
            assert process.returncode == 0 and "checked" in output, output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_several_devices():
    run_together("tests.sharded", [])


@pytest.mark.slow
def test_shard_map():
    run_together("tests.sharded_map", [])


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_together("tests.sharded", [port, "0"], [port, "1"])
