"""A model that runs a program: fill in its input files, start it, read its outputs."""

import copy
import hashlib
import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from .. import checks
from ..definition.faults import machine_fault
from ..definition.level import checked_resources
from ..definition.limits import Bound
from ..definition.signatures import Signature
from ..definition.solver import ITSELF
from ..errors import InputError, SolveError
from . import process
from .outside import VALUE, OutsideSolver
from .readings import Reading, check_for_errors, error_pattern, read_outputs, reading_of
from .staging import Staging, inside_scratch, sources
from .templates import Template

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike] | Mapping[str, PathLike]
_FILES_NAMED = 8  # A folder of inputs may hold thousands.


class ExternalProgram(OutsideSolver):
    """One level of a model that is a program. Each solve runs in a new scratch folder.

    Args:
        command: The program and its arguments. No shell reads them. They may hold placeholders.
        templates: Text files with placeholders such as ``{{E}}`` or ``{{E:.6e}}``, written into the
            scratch folder under their own names, or under the keys of a dict.
        files: Files or folders that are copied there as they are.
        parameters: Fixed values for placeholders, such as this level's mesh size.
        output: The file in the scratch folder that holds the value; by default standard output.
        pattern: A regular expression with a group around the value, or that ends right before it.
            The last match counts. By default the last line must be the value.
        outputs: Several values from one run, for the problem's `limits`, as ``{name: pattern}``. An
            entry may be a dict instead, with `pattern`, its own `file` in place of `output`, and
            ``"all": True`` for a vector of every match.
        errors: A regular expression for a program that ends with exit code 0 after an error. A
            solve fails if it matches a line that the program prints, or one in a file that an
            output is read from.
        fails_above, fails_below: The value's limit, as a number or the name of an input. With
            neither, the value is g.
        timeout: Seconds after which a solve and all that it started are ended.
        resources: Dask resources that each solve holds, such as ``{"cores": 4}``.
        env: Environment variables to add.
        folder: Where relative paths start; by default the current folder.
        scratch: Where the workers make scratch folders; by default their temporary folder.
    """

    _outputs: dict[str, Reading]
    _parameters: dict[str, Any]

    def __init__(
        self,
        command: Sequence[PathLike],
        *,
        templates: Paths = (),
        files: Paths = (),
        parameters: Mapping[str, Any] | None = None,
        output: str | None = None,
        pattern: str | None = None,
        outputs: Mapping[str, str | Mapping[str, Any] | None] | None = None,
        errors: str | None = None,
        fails_above: float | str | None = None,
        fails_below: float | str | None = None,
        timeout: float | None = None,
        resources: Mapping[str, float] | None = None,
        env: Mapping[str, str] | None = None,
        folder: PathLike = ".",
        scratch: PathLike | None = None,
    ) -> None:
        home = Path(folder).absolute()
        self.resources = checked_resources(resources)
        self._command = [Template(word) for word in _words(command)]
        self._parameters = _parameters(parameters)
        file = process.STDOUT if output is None else inside_scratch(output)
        read = partial(reading_of, default_file=file)
        single = {"pattern": pattern, "fails_above": fails_above, "fails_below": fails_below}
        super().__init__(outputs, read, read({"pattern": pattern}), **single)
        if output is not None and file not in self._output_files:
            raise InputError(f"output {output!r} is unused: each of the outputs names its own file")
        self._errors = error_pattern(errors)
        self._timeout = None if timeout is None else checks.number("timeout", timeout, above=0)
        self._env = _environment(env)
        self._scratch = None if scratch is None else home / scratch
        self._staging = Staging()
        for target, source in sources("templates", templates, home):
            self._staging.add(target, source, template=True)
        for target, source in sources("files", files, home):
            self._staging.add(target, source)
        self._in_place = self._find_named_files(home)
        self._check_placeholders()
        if self._named:
            self._staging = self._staging.without_browser_files()

    def __repr__(self) -> str:
        return f"ExternalProgram({[word.text for word in self._command]})"

    def in_words(self) -> tuple[str, Mapping[str, Any]]:
        """The environment is left out, since it may hold secrets."""
        command = " ".join(word.text for word in self._command)
        files = ", ".join(self._staging.in_words()[:_FILES_NAMED])
        words = [f"the program {command}"]
        if files:
            words.append(f"given {files}")
        if self._named:
            words.append(f"for {', '.join(self._outputs)}")
        if self._errors:
            words.append(f"with errors found by {self._errors.pattern}")
        return ", ".join(words), self._parameters

    def _launch(self, point: Any, readers: Sequence[Self], timeout: float | None) -> list[Any]:
        values = self._values(point)
        command = [self._in_place.get(k) or w.fill(values) for k, w in enumerate(self._command)]
        folder, keep = self._new_folder(), False
        try:
            self._staging.write(folder, values)
            process.run(command, folder, self._env, timeout)
            return [reader._read(folder) for reader in readers]
        except SolveError as error:
            keep = True
            raise process.explained(error, Path(command[0]).name, folder) from None
        except OSError as error:
            raise machine_fault(f"cannot write in {folder}: {error}") from None
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _values(self, point: Any) -> dict[str, Any]:
        # Inputs without names come as one array, which placeholders call x.
        return (point if isinstance(point, dict) else {"x": point}) | self._parameters

    @property
    def _texts(self) -> list[Template]:
        return [*self._command, *self._staging.templates.values()]

    def long_numbers(self, point: Any) -> list[tuple[str, str]]:
        """The name and the full text of each number that is shortened at this point."""
        return [pair for text in self._texts for pair in text.long_numbers(self._values(point))]

    def _read(self, folder: Path) -> dict[str, Any]:
        if self._errors:
            check_for_errors(folder, self._output_files, self._errors)
        return read_outputs(folder, self._outputs)

    def without_threshold(self) -> tuple[Self, Bound]:
        bare, bound = super().without_threshold()
        # A program that reads no input at all has no table of solves.
        if bare is self or not bare._names:
            return self, ITSELF
        bare._staging = self._staging.without_browser_files()
        used = bare._used_names
        bare._parameters = {name: x for name, x in self._parameters.items() if name in used}
        return bare, bound

    def launch_key(self) -> object:
        # As text, since 4 equals 4.0 but is written otherwise.
        parameters = {k: repr(np.array(v, object).tolist()) for k, v in self._parameters.items()}
        files = self._staging.templates, self._staging.copies, self._staging.folders
        return self._command, files, self._in_place, parameters, self._env

    def fixed_values(self) -> Mapping[str, Any]:
        return self._parameters

    def input_files(self) -> dict[str, object]:
        templates = {name: template.identity for name, template in self._staging.templates.items()}
        in_place = {Path(path).name: _digest(path) for path in self._in_place.values()}
        return {**in_place, **templates, **self._staging.copies}

    def input_signature(self) -> Signature:
        names = self._names
        return Signature(names, names, open=False, check=self._check_inputs)

    def _check_inputs(self, names: Sequence[str] | None) -> None:
        given = ["x"] if names is None else names
        used = self._names
        for name in used:
            if name not in given:
                advice = checks.suggestion(name, [*given, *self._parameters])
                if names is None:
                    advice = "Name the inputs in a dict, or write {{x[0]}}, {{x[1]}} and so on."
                raise InputError(
                    f"{self!r} uses {name!r}, which is no input or parameter. {advice}"
                )
        for name in given:
            if name in self._parameters:
                raise InputError(f"{name!r} is both an input and a parameter of {self!r}")
            if name not in used:
                raise InputError(
                    f"the input {name!r} would not reach {self!r}: no template or argument has "
                    f"{{{{{name}}}}}"
                )

    def __mlsis_identity__(self) -> object:
        program = self._fixed_words().get(0, "")
        on_path = process.on_path(program, self._env)
        options = [word.partition("=")[2] for word in self._fixed_words().values()]
        readings = {name: reading.identity for name, reading in self._outputs.items()}
        return (
            [word.text for word in self._command],
            [_digest(path) for path in ({0: on_path} | self._in_place).values()],
            [_digest(path) for path in options if Path(path).is_absolute()],
            {name: template.identity for name, template in self._staging.templates.items()},
            self._staging.copies,
            self._parameters,
            *([sorted(readings.items())] if self._named else readings[VALUE][:2]),
            self._threshold_identity,
            self._env,
            # Released fingerprints have no place for it.
            *([self._errors.pattern] if self._errors else []),
        )

    @property
    def _output_files(self) -> list[str]:
        return [reading.file for reading in self._outputs.values()]

    def _fixed_words(self) -> dict[int, str]:
        """The words of the command that are the same in every solve, by position."""
        return {
            k: word.fill(self._parameters)
            for k, word in enumerate(self._command)
            if self._parameters.keys() >= set(word.names)
        }

    def _find_named_files(self, home: Path) -> dict[int, str]:
        """Stage the files that the command names. Returns those that are used in place instead.

        An argument is copied rather than made absolute, since the solver may write to it.
        """
        for file in self._output_files:
            if file in self._staging:
                raise InputError(f"output {file!r} is also among the templates or files")
        in_place = {}
        for k, word in self._fixed_words().items():
            name = word if k == 0 or _is_file(home / word) else word.partition("=")[2]
            if k == 0:
                names = process.file_names(word, self._env)
                name = next((n for n in names if n in self._staging or _is_file(home / n)), word)
            path = Path(name)
            is_output = path.as_posix() in self._output_files
            if name in self._staging or is_output or not _is_file(home / name):
                continue
            if k == 0 and name == path.name and process.on_path(word, {}):
                continue
            if k and not path.anchor and ".." not in path.parts:
                self._staging.add(name, home / name)
            elif k == 0 or name == word:
                in_place[k] = str(home / name)
        return in_place

    @property
    def _used_names(self) -> tuple[str, ...]:
        """The inputs and parameters that placeholders and the threshold name."""
        names = [name for text in self._texts for name in text.names]
        return tuple(dict.fromkeys([*names, *self._threshold_names]))

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(name for name in self._used_names if name not in self._parameters)

    def _check_placeholders(self) -> None:
        used = self._used_names
        for name in self._parameters:
            if name not in used:
                raise InputError(
                    f"the parameter {name!r} is unused: no template or argument has {{{{{name}}}}}"
                )
        if not self._names:
            raise InputError(
                "no input reaches the program: put placeholders such as {{R}}, with two braces, "
                "into a template or the command"
            )

    def _new_folder(self) -> Path:
        try:
            if self._scratch:
                self._scratch.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix="mlsis-solve-", dir=self._scratch))
        except OSError as error:
            raise machine_fault(f"cannot make a scratch folder: {error}") from None


def _words(command: object) -> list[str]:
    if not isinstance(command, list | tuple) or not command:
        raise InputError(
            "command must be a list of the program and its arguments, such as "
            f"['ccx', '-i', 'beam'], since no shell splits it. It is {command!r}."
        )
    for word in command:
        if not isinstance(word, str | os.PathLike | int | float) or "\0" in str(word):
            raise InputError(f"each word of the command must be text, not {word!r}")
    return [str(word) for word in command]


def _parameters(parameters: object) -> dict[str, Any]:
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must be a dict of names and values, not {parameters!r:.80}")
    checked: dict[str, Any] = {}
    for name, value in (parameters or {}).items():
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if not isinstance(value, str | int | float | np.number | list | tuple | np.ndarray):
            raise InputError(f"the parameter {name!r} must be text, a number or a list: {value!r}")
        checked[name] = copy.deepcopy(value)
    return checked


def _environment(env: object) -> dict[str, str]:
    if not isinstance(env, Mapping | None):
        raise InputError(f"env must be a dict of names and values, not {env!r:.80}")
    variables = {str(name): str(value) for name, value in (env or {}).items()}
    for name, value in variables.items():
        if not name or "=" in name or "\0" in name + value:
            raise InputError(f"env cannot hold {name!r} = {value!r}")
    return variables


def _is_file(path: Path) -> bool:
    """Unlike `Path.is_file`, never raises: an argument may be far too long for a file's name."""
    return os.path.isfile(path)  # noqa: PTH113


def _digest(path: str | None) -> str | None:
    if path is None or not _is_file(Path(path)) or not os.access(path, os.R_OK):
        return None
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
