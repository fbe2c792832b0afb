"""A Dask cluster with its scheduler in the driver and its workers in a batch queue."""

import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Scheduler, Security, SpecCluster

from ..errors import ClusterError
from .job_settings import JobSettings, configured
from .local import DASHBOARD, Needs, owning, starting
from .scaling import JobScaler
from .tls import protocol_of, run_security

logger = logging.getLogger("mlsis_dask")


@contextmanager
def queue_cluster(path: Path, *, needs: Needs = ()) -> Iterator[Client]:
    """Yields at once; jobs are submitted from the first task on. No job outlives the context."""
    with ExitStack() as stack:
        jobs = stack.enter_context(configured(path, needs))
        submit = jobs.system.job_class.submit_command
        if not shutil.which(submit):
            raise ClusterError(
                f"{path} is for {jobs.system.title}, but its command {submit} is not on PATH. "
                "Run this on the cluster, or see the job script with --dry-run."
            )
        with starting(f"the scheduler for {path}"):
            jobs.logs.mkdir(parents=True, exist_ok=True)
            shared = jobs.system.setting("shared-temp-directory")
            security = stack.enter_context(run_security(shared))
            options = _scheduler_options(jobs, security)
            scheduler = {"cls": Scheduler, "options": options}
            cluster = SpecCluster(
                scheduler=scheduler, security=security, silence_logs=logging.CRITICAL
            )
            client = stack.enter_context(owning(cluster))
            logger.info("%s", jobs.summary)
            logger.info("Scheduler: %s", cluster.scheduler_address)
            stack.enter_context(_dashboard_link(client, options["dashboard_address"]))
            contact = dask.config.get("distributed.scheduler.contact-address")
            address = options.get("contact_address") or contact or cluster.scheduler_address
            script_for = partial(jobs.script, address, security)
            scaler = JobScaler(client, jobs.system, script_for, jobs.scaling, jobs.logs)
            stack.callback(scaler.close)
            scaler.start()
        try:
            yield client
        except Exception:
            if scaler.failure:
                raise ClusterError(scaler.failure) from None
            raise


def job_script(path: Path, *, needs: Needs = ()) -> str:
    """The script of each worker job, with stand-ins for what only a running scheduler knows."""
    with configured(path, needs) as jobs:
        logger.info("%s", jobs.summary)
        return jobs.sample_script()


def _scheduler_options(jobs: JobSettings, security: Security) -> dict[str, Any]:
    written = jobs.system.setting("scheduler-options")
    stated = {key.replace("-", "_"): value for key, value in written.items()}
    return {
        "protocol": protocol_of(security),
        "security": security,
        "port": 0,
        "dashboard": True,
        "dashboard_address": DASHBOARD,
        "interface": None if "host" in stated else jobs.system.setting("interface"),
    } | stated


def _dashboard_link(client: Client, address: object) -> AbstractContextManager[object]:
    """Dask's own link names the scheduler's host, where a dashboard on loopback is not found."""
    port = client.scheduler_info()["services"].get("dashboard")
    if not (port and re.search(r"(^|/)127\.0\.0\.1\b", str(address))):
        return nullcontext()
    tunnel = f"ssh -N -L {port}:127.0.0.1:{port} {os.uname().nodename}"
    logger.info("To open the dashboard from another machine, first: %s", tunnel)
    return dask.config.set({"distributed.dashboard.link": "http://127.0.0.1:{port}/status"})
