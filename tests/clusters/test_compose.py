"""The compose file. No container is run: its services' commands run as local processes."""

import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

import mlsis_dask as md
from tests.cli.support import ROOT, free_ports, listening, started

COMPOSE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]


def test_it_follows_the_compose_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    done = subprocess.run([*check, COMPOSE], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_nothing_runs_as_root_or_is_published_beyond_loopback():
    dockerfile = (ROOT / "cluster/Dockerfile").read_text()
    assert re.findall(r"(?m)^USER (.*)", dockerfile) == ["mlsis"]
    for service in SERVICES.values():
        assert service["user"] == "mlsis"
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert set(service.get("depends_on", ())) <= SERVICES.keys()
    assert not {"ports", "container_name"} & SERVICES["worker"].keys()
    admitted = re.findall(r"(?m)^!([\w.]+)", (ROOT / ".dockerignore").read_text())
    for sources in re.findall(r"(?m)^COPY (.*) \S+$", dockerfile):
        assert all(name in admitted and (ROOT / name).exists() for name in sources.split())


@pytest.mark.slow
def test_the_services_commands_estimate_the_flow_cell(tmp_path):
    scheduler_port, dashboard_port = free_ports(2)

    def start(name):
        """What differs from a container: the host's name, the ports and the volume."""
        program, subcommand, *arguments = SERVICES[name]["command"]
        stand_ins = {
            r"(?<!-)scheduler": "127.0.0.1",
            "8786": str(scheduler_port),
            "8787": str(dashboard_port),
            "/stores": str(tmp_path),
        }
        for pattern, local in stand_ins.items():
            arguments = [re.sub(pattern, local, word) for word in arguments]
        if name == "worker":
            # It would listen on every interface, which in a container is the compose network.
            arguments += ["--host", "127.0.0.1"]
        command = [Path(sys.executable).parent / program, subcommand, *arguments]
        return stack.enter_context(started(command, tmp_path, name, SERVICES[name]["environment"]))

    with ExitStack() as stack:
        scheduler, worker, driver = map(start, ["scheduler", "worker", "driver"])
        outcome = driver.finish()
        sockets = listening(scheduler.family() + worker.family())
    assert {address.ip for address in sockets} == {"127.0.0.1"}
    assert outcome.code == 0, outcome.err
    low, high = md.load(tmp_path / "flow-cell-2d.zarr").interval(0.999)
    assert 0 < low < 4.8e-7 < high < 1e-4
