"""Faults of the machine, such as a missing package or a full disk. They end the run.

They say nothing about the point that met them. Counted as failed solves, they would move the
estimate by the share of the points that happened to go to that machine.
"""

import errno
import re
import socket
import subprocess
import traceback
from collections.abc import Iterator
from types import FrameType

from ..errors import ClusterError

# A broken pipe or a reset connection is not among these: the point may have crashed the other end.
_ERROR_NUMBERS = {
    *(errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO, errno.ESTALE, errno.EACCES),
    *(errno.ENOMEM, errno.EMFILE, errno.ENFILE),
    *(errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.EHOSTDOWN, errno.ENETUNREACH, errno.ENETDOWN),
}
_LOADERS = ("subprocess", "ctypes", "numpy.ctypeslib")
"""A file that these cannot find is a program or a library. Another may be a solve's output."""
_NOT_STARTED = {126, 127, 9009, 0xC0000135}
"""The exit codes of shells and loaders for a program or library that is missing or cannot run."""
# Another process can tell its fault only in words. These are those of shells, loaders, the C
# library, Python and licence managers.
_LAST_WORDS = re.compile(
    r"^\S+: (line )?\d+: .*: (command )?not found$|error while loading shared libraries"
    r"|cannot open shared object file|Library not loaded|is not recognized as an internal"
    r"|No space left on device|Disk quota exceeded|Cannot allocate memory|std::bad_alloc"
    r"|(ModuleNotFound|Import|Memory|ConnectionRefused)Error(:|$)"
    r"|licen[cs]e (checkout failed|server .*(down|not respond))|connect to (the )?licen[cs]e server"
    r"|Licensed number of users already reached",
    re.IGNORECASE,
)
_LAST_LINES = 10  # Earlier ones are of steps that the program got past.


def machine_fault(cause: str) -> ClusterError:
    return ClusterError(
        f"the solver cannot run on {socket.gethostname()}: {cause}\nThis says nothing about the "
        "point, so it is no failed solve. Mend it there and run again; a store keeps the solves."
    )


def fault_of_exception(error: BaseException) -> str | None:
    """The fault of the machine that raised this error in a user's function, if one did."""
    for each in _with_causes(error):
        if isinstance(each, subprocess.CalledProcessError):
            if fault := fault_of_program(each.returncode, _text(each.stdout), _text(each.stderr)):
                return f"{each.cmd!r:.200} {fault}"
        elif _is_of_machine(each):
            return f"{type(each).__name__}: {each}"
    return None


def fault_of_program(exit_code: int | None, *printed: str) -> str | None:
    """The same for another process that gave no value, from the ends of what it printed."""
    lines = [line.strip() for text in printed for line in text.splitlines()[-_LAST_LINES:]]
    if line := next(filter(_LAST_WORDS.search, lines), None):
        return f"said {line[:300]!r}"
    if exit_code in _NOT_STARTED:
        return f"ended with exit code {exit_code}: a program or library is missing, or cannot run"
    return None


def _is_of_machine(error: BaseException) -> bool:
    if isinstance(error, ImportError | MemoryError | socket.gaierror):
        return True
    if not isinstance(error, OSError) or isinstance(error, BrokenPipeError):
        return False
    frames = _frames(error)
    module = frames[-1].f_globals.get("__name__", "") if frames else ""
    return error.errno in _ERROR_NUMBERS or any(f"{module}.".startswith(f"{x}.") for x in _LOADERS)


def _with_causes(error: BaseException) -> Iterator[BaseException]:
    """The error and those that it passes on.

    An error that was being handled counts only if the handler itself raised. One that it mended,
    by a slower solver in place of a missing package, did not cause what that solver raises.
    """
    chain = [error]
    for each in chain:
        yield each
        causes = list(each.exceptions) if isinstance(each, BaseExceptionGroup) else []
        if each.__cause__:
            causes.append(each.__cause__)
        elif each.__context__ and _frames(each.__context__)[:1] == _frames(each)[-1:]:
            causes.append(each.__context__)
        chain += [cause for cause in causes if cause not in chain]


def _frames(error: BaseException) -> list[FrameType]:
    """From the one that caught the error to the one that raised it."""
    return [frame for frame, _ in traceback.walk_tb(error.__traceback__)]


def _text(printed: str | bytes | None) -> str:
    return printed.decode(errors="replace") if isinstance(printed, bytes) else printed or ""
