"""Small real programs and servers for the tests of the models."""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import psutil

from mlsis_dask.models import ExternalProgram

PYTHON = [sys.executable, "-I", "-S"]

# Gives 1 - a, and misbehaves as its argument says where a < -0.8.
FAULTY = """
import os, sys, time
a, fault = float(open("case.in").read()), sys.argv[1]
if a < -0.8:
    print("stiffness matrix is singular", file=sys.stderr, flush=True)
    if fault == "hang":
        time.sleep(600)
    if fault == "signal":
        os.kill(os.getpid(), 9)
    if fault == "missing":
        sys.exit()
value = "NaN" if a < -0.8 and fault == "nan" else f"{1 - a:.16E}".replace("E", "D")
open("case.out", "w").write(value)
sys.exit(7 if a < -0.8 and fault == "exit" else 0)
"""


def faulty_program(folder, fault, **options):
    (folder / "solver.py").write_text(FAULTY)
    (folder / "case.in").write_text("{{a}}")
    return ExternalProgram(
        [*PYTHON, "solver.py", fault],
        templates=["case.in"],
        output="case.out",
        folder=folder,
        scratch="scratch",
        **options,
    )


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came to hold"
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def umbridge_server(script):
    """Runs a server script that takes its port as an argument, and yields its address."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, script, str(port)], **quiet) as server:
        try:
            sockets = psutil.Process(server.pid).net_connections
            wait_until(lambda: server.poll() is not None or sockets())
            assert [tuple(each.laddr) for each in sockets()] == [("127.0.0.1", port)]
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()
