"""`mlsis init`: a study file and a model to start from."""

from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path

from ...errors import InputError

_STUDY, _MODEL = "study.toml", "example_model.py"


def write_starter(where: Path) -> tuple[Path, Path]:
    """Write both files or neither. `where` is a folder, or the study file itself."""
    study = where if where.suffix.lower() == ".toml" else where / _STUDY
    paths = {_STUDY: study, _MODEL: study.with_name(_MODEL)}
    with ExitStack() as undo:
        try:
            study.parent.mkdir(parents=True, exist_ok=True)
            for name, path in paths.items():
                with path.open("xb") as file:
                    undo.callback(path.unlink)
                    file.write((files(__package__) / "starter" / name).read_bytes())
        except FileExistsError as error:
            raise InputError(
                f"{error.filename} exists already, so nothing was written. Name a new folder: "
                "mlsis init FOLDER"
            ) from None
        except OSError as error:
            raise InputError(f"cannot write {error.filename or study}: {error.strerror}") from None
        undo.pop_all()
    return study, paths[_MODEL]
