"""What macOS and Windows do to a folder while it is in use."""

import time
from collections.abc import Callable
from pathlib import Path

_DESKTOP_FILES = {".ds_store", ".localized", "icon\r", "thumbs.db", "ehthumbs.db", "desktop.ini"}
_PAUSES = [0.01 * 2**k for k in range(10)]
"""In seconds, about ten in all. A virus scanner holds a small file for far less."""


def is_desktop_file(path: Path) -> bool:
    """Whether Finder or Explorer made this file for itself. `._NAME` holds macOS's attributes."""
    return (path.name.lower() in _DESKTOP_FILES or path.name.startswith("._")) and path.is_file()


def retry_while_open(change: Callable[..., object], *arguments: object) -> None:
    """Replace, rename or delete. Windows refuses that while another program has the file open."""
    for pause in _PAUSES:
        try:
            change(*arguments)
            return
        except PermissionError:
            time.sleep(pause)
    change(*arguments)
