"""Ways to run the command: in this process where that shows enough, and as a real process."""

import io
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from mlsis_dask.cli.entry import execute

ROOT = Path(__file__).parents[2]
PATIENCE = 180

# Past 500 points, in its third wave, it waits for as long as the file `hold` lies beside it.
HELD_MODEL = """
import os
import time
from pathlib import Path

import mlsis_dask as md


def margin(u):
    folder = Path(__file__).parent
    with (folder / "calls").open("a") as calls:
        calls.write(f"{len(u)} {os.environ.get('SLURM_JOB_ID', '-')}\\n")
    points = sum(map(int, (folder / "calls").read_text().split()[::2]))
    while points > 500 and (folder / "hold").exists():
        (folder / "held").touch()
        time.sleep(0.05)
    return 3.0 - u.sum(axis=1) / 2


problem = md.Problem(margin, 4)
"""
SMALL_RUN = ("--method", "sis", "--samples", "200", "--json")


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(word):
            raise AssertionError(f"{word} is not JSON")

        assert self.out, self.err
        return json.loads(self.out, parse_constant=refuse)


def mlsis(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stderr(err):
        code = execute([str(argument) for argument in arguments], out)
    return Outcome(code, out.getvalue(), err.getvalue())


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports


def running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


class Started:
    """A command in a process group of its own, with its output in files."""

    def __init__(self, command, folder, name, env):
        self.folder = folder
        self._out, self._err = folder / f"{name}.out", folder / f"{name}.err"
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                [str(word) for word in command],
                cwd=folder,
                env=os.environ | (env or {}),
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                process_group=0,
            )

    @property
    def err(self):
        return self._err.read_text()

    def wait_for(self, condition, what):
        def met():
            assert self.process.poll() is None, f"it ended before {what}:\n{self.err}"
            return condition()

        return wait_for(met, what)

    def wait_until_held(self):
        self.wait_for((self.folder / "held").exists, "the model was held")

    def family(self):
        driver = psutil.Process(self.process.pid)
        return [driver, *driver.children(recursive=True)]

    def finish(self):
        return Outcome(self.process.wait(PATIENCE), self._out.read_text(), self.err)


@contextmanager
def started(command, folder, name="command", env=None):
    child = Started(command, folder, name, env)
    try:
        yield child
    finally:
        if child.process.poll() is None:
            family = child.family()
            child.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(30)
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            child.process.wait()


def start_mlsis(folder, *arguments, env=None):
    return started([sys.executable, "-m", "mlsis_dask", *arguments], folder, "mlsis", env)


def write_held_model(folder, held=True):
    (folder / "model.py").write_text(HELD_MODEL)
    if held:
        (folder / "hold").touch()


def local_answer(folder, *arguments):
    """What the held model gives in this process, in a folder where nothing holds it."""
    (folder / "local").mkdir()
    write_held_model(folder / "local", held=False)
    return mlsis("run", folder / "local/model.py:problem", "--workers", 0, *arguments).json


def listening(processes):
    return [
        connection.laddr
        for process in processes
        for connection in process.net_connections("inet")
        if connection.status == psutil.CONN_LISTEN
    ]
