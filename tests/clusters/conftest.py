"""A real Slurm with one node, on loopback, for the length of the test session."""

import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.cli.support import free_ports, started, wait_for

SEARCH = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"])
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "squeue", "scancel", "sinfo")

# The node claims four CPUs whatever it has. Jobs in the partition `closed` wait for ever.
CONFIGURATION = """
ClusterName=mlsis
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={home}/socket
StateSaveLocation={home}
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/controller.pid
SlurmdPidFile={home}/node.pid
ProctrackType=proctrack/pgid
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=5
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=open Nodes={host} Default=YES
PartitionName=closed Nodes={host} State=DOWN
"""


class Slurm:
    def __init__(self, home):
        self.env = {"SLURM_CONF": str(home / "slurm.conf")}

    def call(self, *command):
        done = subprocess.run(
            command, env=os.environ | self.env, capture_output=True, text=True, timeout=120
        )
        return done.stdout.split() if done.returncode == 0 else None

    def jobs(self, *filters):
        listed = self.call("squeue", "--noheader", "--format=%i", *filters)
        assert listed is not None, "squeue failed"
        return listed

    def clear(self):
        if jobs := self.jobs():
            self.call("scancel", *jobs)
            wait_for(lambda: not self.jobs(), "an empty queue")


@pytest.fixture(scope="session")
def slurm_daemons(pytestconfig):
    unavailable = pytest.fail if pytestconfig.getoption("--require-slurm") else pytest.skip
    paths = {name: shutil.which(name, path=SEARCH) for name in PROGRAMS}
    if missing := [name for name, path in paths.items() if not path]:
        unavailable(f"Slurm is not installed: no {', '.join(missing)}")
    try:
        address = ipaddress.ip_address(socket.gethostbyname(socket.gethostname()))
    except OSError:
        address = None
    if not (address and address.is_loopback):
        # Slurm's daemons listen on whatever the host's name resolves to.
        pytest.skip("Slurm cannot be kept on loopback: this host's name resolves elsewhere")
    with ExitStack() as stack:
        # Munge wants a folder that everyone may enter, which pytest's are not.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        home.chmod(0o755)
        (home / "spool").mkdir()
        (home / "key").touch(mode=0o600)
        (home / "key").write_bytes(os.urandom(128))
        host, user = socket.gethostname().split(".")[0], getpass.getuser()
        text = CONFIGURATION.format(host=host, user=user, home=home, ports=free_ports(2))
        (home / "slurm.conf").write_text(text)
        slurm, daemons = Slurm(home), []

        def start(name, *arguments, ready):
            command = [paths[name], *arguments]
            daemons.append(stack.enter_context(started(command, home, name, slurm.env)))
            deadline = time.monotonic() + 90
            while not ready():
                if time.monotonic() > deadline or any(d.process.poll() for d in daemons):
                    unavailable(f"Slurm cannot start here: {[d.err[-500:] for d in daemons]}")
                time.sleep(0.1)

        def state():
            return slurm.call("sinfo", "--noheader", "--partition=open", "--format=%t")

        files = [f"--{name}-file={home}/{name}" for name in ("key", "pid", "seed")]
        start("munged", "-F", f"--socket={home}/socket", *files, ready=(home / "socket").exists)
        start("slurmctld", "-D", "-c", ready=(home / "controller.pid").exists)
        start("slurmd", "-D", ready=lambda: state() == ["idle"])
        yield slurm


@pytest.fixture
def slurm(slurm_daemons):
    yield slurm_daemons
    slurm_daemons.clear()
