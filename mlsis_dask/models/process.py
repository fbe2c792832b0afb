"""Running a program so that neither it nor anything that it started outlives the solve."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from textwrap import indent

import psutil

from ..definition.faults import fault_of_program, machine_fault
from ..errors import ClusterError, InputError, SolveError
from ..text import decode

STDOUT, STDERR = "mlsis-stdout.txt", "mlsis-stderr.txt"

_END_GROUP_AT_END_OF_INPUT = "import os; os.read(0, 1); os.killpg(0, 9)"
_WINDOWS = os.name == "nt"


def file_names(program: str, env: Mapping[str, str]) -> list[str]:
    """The files that a program's name can mean. Windows adds the extensions in PATHEXT."""
    if not _WINDOWS:
        return [program]
    listed = _variable("PATHEXT", env) or ".COM;.EXE;.BAT;.CMD"
    extensions = tuple(filter(None, listed.lower().split(";")))
    if program.lower().endswith(extensions):
        return [program]
    return [program + extension for extension in extensions]


def on_path(program: str, env: Mapping[str, str]) -> str | None:
    """The file that the PATH gives for a program, with `env` added to the environment."""
    if not _WINDOWS:
        return shutil.which(program, path=env.get("PATH"))
    # `shutil.which` would read PATHEXT from this process, and not from `env`.
    return _first_file(_variable("PATH", env).split(os.pathsep), program, env)


def _variable(name: str, env: Mapping[str, str]) -> str:
    """Windows ignores the case of a variable's name."""
    return {key.upper(): value for key, value in {**os.environ, **env}.items()}.get(name, "")


def _first_file(folders: Sequence[str | Path], program: str, env: Mapping[str, str]) -> str | None:
    paths = (Path(folder, name) for folder in folders for name in file_names(program, env))
    return next((str(path.absolute()) for path in paths if path.is_file()), None)


def _for_windows(command: Sequence[str], folder: Path, env: Mapping[str, str]) -> list[str]:
    """With the program's full path, since Windows adds only .exe and looks in no new folder."""
    program = _first_file([folder], command[0], env) or on_path(command[0], env) or command[0]
    if program.lower().endswith((".bat", ".cmd")):
        for word in filter(re.compile(r'[&|<>^%!"\r\n]').search, command[1:]):
            raise InputError(
                f"{program} is a batch file, so cmd.exe would read the argument {word!r} as its "
                "own syntax. Put that text into a template instead."
            )
    return [program, *command[1:]]


def run(
    command: Sequence[str], folder: Path, env: Mapping[str, str], timeout: float | None
) -> None:
    """Run `command` in `folder`, where its output goes to the files `STDOUT` and `STDERR`."""
    if _WINDOWS:
        command = _for_windows(command, folder, env)
    with (
        (folder / STDOUT).open("wb") as stdout,
        (folder / STDERR).open("wb") as stderr,
        _process_group() as group,
    ):
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env={**os.environ, "PWD": str(folder), **env},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                process_group=group,
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot start the program {command[0]!r} on {socket.gethostname()}: "
                f"{getattr(error, 'strerror', error)}. It must be executable on every worker, and "
                "on the PATH or given by its path."
            ) from None
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise SolveError(f"timed out after {timeout:g} s") from None
        finally:
            if process.returncode is None:
                _end_tree(process.pid)
                process.wait()
    if status < 0:
        raise SolveError(f"was ended by signal {-status} ({signal.strsignal(-status)})")
    if status:
        raise _ExitCode(status)


class _ExitCode(SolveError):
    def __str__(self) -> str:
        return f"ended with exit code {self.args[0]}"


def explained(error: SolveError, program: str, folder: Path) -> SolveError | ClusterError:
    """A solve's error with the program's last lines: a failed solve, or a machine's fault."""
    ends = {"output": _last_lines(folder / STDOUT), "error": _last_lines(folder / STDERR)}
    details = "".join(
        f"End of its standard {name}:\n{indent(lines, '  ')}\n"
        for name, lines in ends.items()
        if lines
    )
    details += f"Its files are kept on {socket.gethostname()} in {folder}"
    fault = fault_of_program(error.args[0] if isinstance(error, _ExitCode) else 0, *ends.values())
    # On a full disk, the program could not even write what went wrong.
    if not fault and _is_full(folder):
        fault = "has no space left on the disk of its scratch folder"
    if fault:
        return machine_fault(f"{program} {fault}\n{details}")
    return SolveError(f"{program} {error}\n{details}")


def _last_lines(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 2000))
        text = decode(file.read(), "replace")
    return "\n".join([line for line in text.split("\n") if line.strip()][-10:])


def _is_full(folder: Path) -> bool:
    with suppress(OSError):
        disk = shutil.disk_usage(folder)
        return disk.free == 0 < disk.total
    return False


@contextmanager
def _process_group() -> Iterator[int | None]:
    """A process group that ends with this block, even if this process is killed inside it.

    Its leader waits on a pipe from here, which the system closes however this process ends.
    """
    if os.name != "posix":
        yield None
        return
    watch = [sys.executable, "-I", "-S", "-c", _END_GROUP_AT_END_OF_INPUT]
    with subprocess.Popen(watch, stdin=subprocess.PIPE, process_group=0) as leader:
        try:
            yield leader.pid
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(leader.pid, signal.SIGKILL)


def _end_tree(pid: int) -> None:
    """End descendants by parentage too, since launchers such as mpirun start their own groups."""
    tree = [psutil.Process(pid)]
    for process in tree:
        with suppress(psutil.Error):
            # Once stopped, it cannot start a child between the listing and its end.
            process.suspend()
            tree += process.children()
    for process in tree:
        with suppress(psutil.Error):
            process.kill()
