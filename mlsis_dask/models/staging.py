"""The files that a solve finds in its scratch folder. They are read once and sent to workers."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any, Self

from ..errors import InputError
from ..text import read_bytes
from .templates import Template

MAX_STAGED_BYTES = 256 * 2**20  # Every worker holds these bytes in memory.

# What Finder, Explorer and Dolphin write into a folder that someone only looks at.
_BROWSER_FILE = re.compile(
    r"\.DS_Store|\._.*|\.localized|Icon\r|__MACOSX|(eh)?thumbs\.db|desktop\.ini|\.directory",
    re.IGNORECASE,
)


@dataclass
class Staging:
    """Contents by their path inside the scratch folder."""

    templates: dict[str, Template] = field(default_factory=dict)
    copies: dict[str, bytes] = field(default_factory=dict)
    folders: set[str] = field(default_factory=set)
    """Those that were copied. A program may write into one that is empty."""
    executable: list[str] = field(default_factory=list)
    size: int = 0
    browser_files: set[str] = field(default_factory=set)
    """Those of the copies that came with a folder, and that only a file browser reads."""
    source_names: dict[str, str] = field(default_factory=dict)
    """The name of the file that each was read from."""

    def __contains__(self, target: str) -> bool:
        name = PurePath(target).as_posix()
        return name in self.templates or name in self.copies

    def add(self, target: str, source: Path, *, template: bool = False) -> None:
        if source.is_dir() and not template:
            if PurePath(target).parts:
                self.folders.add(inside_scratch(target))
            for inner in sorted(source.iterdir()):
                known = len(self.copies)
                if inner.name != "__pycache__":
                    self.add(f"{target}/{inner.name}", inner)
                if _BROWSER_FILE.fullmatch(inner.name):
                    self.browser_files.update(list(self.copies)[known:])
                    self.folders.discard(PurePath(target, inner.name).as_posix())
            return
        name = inside_scratch(target)
        if name in self or name in self.folders:
            raise InputError(f"two files would both be {name!r} in the scratch folder")
        if template:
            self.templates[name] = Template.read(source)
            self.size += len(self.templates[name].text)
        else:
            self.copies[name] = read_bytes(source)
            self.size += len(self.copies[name])
        self.source_names[name] = source.name
        if os.access(source, os.X_OK):
            self.executable.append(name)
        if self.size > MAX_STAGED_BYTES:
            raise InputError(
                f"with {source}, the templates and files are above the limit of "
                f"{MAX_STAGED_BYTES // 2**20} MiB. Give large files by absolute path instead."
            )

    def without_browser_files(self) -> Self:
        """Fingerprints of store format 1 hold those files, so they cannot be left out earlier."""
        kept = {name: data for name, data in self.copies.items() if name not in self.browser_files}
        return replace(self, copies=kept, browser_files=set())

    def in_words(self) -> list[str]:
        """The names, each with its source where that has another, as a level's mesh often does."""
        pairs = ((self.source_names[name], name) for name in [*self.templates, *self.copies])
        return [name if PurePath(name).name == own else f"{own} as {name}" for own, name in pairs]

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        for name in self.folders:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for name in [*self.templates, *self.copies]:
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if name in self.templates:
                self.templates[name].write(path, values)
            else:
                path.write_bytes(self.copies[name])
            if name in self.executable:
                path.chmod(0o700)


def sources(option: str, given: Any, folder: Path) -> Iterator[tuple[str, Path]]:
    """Names in the scratch folder with their sources, from a path, a list or a dict of them."""
    listed = given if isinstance(given, Mapping | list | tuple) else [given]
    for key in listed:
        source = listed[key] if isinstance(listed, Mapping) else key
        if not (isinstance(source, str | os.PathLike) and isinstance(key, str | os.PathLike)):
            raise InputError(f"{option} must be a list of paths or a dict of them, not {given!r}")
        if "\n" in str(source) or "\0" in str(source):
            raise InputError(f"{option} takes the paths of files, not their text: {source!r:.80}")
        yield str(key) if isinstance(listed, Mapping) else Path(source).name, folder / source


def inside_scratch(name: object) -> str:
    path = PurePath(name) if isinstance(name, str | os.PathLike) else PurePath()
    if not path.parts or path.anchor or ".." in path.parts or "\0" in str(path):
        raise InputError(f"{name!r} must be a relative path inside the solve's scratch folder")
    return path.as_posix()
