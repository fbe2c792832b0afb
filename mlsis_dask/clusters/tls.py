"""TLS credentials that last for one run, since compute nodes must reach the scheduler."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
from distributed import Security

from ..errors import ClusterError

logger = logging.getLogger("mlsis_dask")


def _needs_credentials() -> bool:
    """True unless the configuration brings certificates of its own or turns encryption off."""
    required = dask.config.get("distributed.comm.require-encryption")
    return required is not False and not dask.config.get("distributed.comm.tls.ca-file")


def protocol_of(security: Security) -> str:
    return "tls" if security.get_tls_config_for_role("worker")["ca_file"] else "tcp"


def sample_security() -> Security:
    return _credentials_in(Path("TEMPORARY")) if _needs_credentials() else Security()


def _credentials_in(folder: Path) -> Security:
    cert, key = str(folder / "cert.pem"), str(folder / "key.pem")
    files = {"tls_ca_file": cert}
    for role in ("scheduler", "worker", "client"):
        files |= {f"tls_{role}_cert": cert, f"tls_{role}_key": key}
    return Security(require_encryption=True, **files)


@contextmanager
def run_security(shared_folder: object) -> Iterator[Security]:
    if not _needs_credentials():
        security = Security()
        if protocol_of(security) == "tcp":
            logger.warning("encryption is off: whoever reaches the scheduler can run code as you")
        yield security
        return
    try:
        fresh = Security.temporary()
    except ImportError:
        raise ClusterError('TLS needs the package cryptography: install the "hpc" extra') from None
    shared = Path(os.path.expandvars(str(shared_folder or "."))).expanduser()
    # Only its owner can enter a temporary folder, which keeps the key from other users.
    with tempfile.TemporaryDirectory(prefix=".mlsis-tls-", dir=shared.absolute()) as folder:
        Path(folder, "cert.pem").write_text(fresh.tls_worker_cert)
        Path(folder, "key.pem").touch(mode=0o600)
        Path(folder, "key.pem").write_text(fresh.tls_worker_key)
        yield _credentials_in(Path(folder))
