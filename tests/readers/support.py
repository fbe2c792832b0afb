from mlsis_dask.cli.study_file.fields import read_field
from mlsis_dask.cli.study_file.functions import StudyScope
from mlsis_dask.readers.measured_column import read_measurements
from mlsis_dask.usercode.loading import load_file


def field_in(folder, points, **keys):
    entry = {"field": "gaussian", "mean": 0, "std": 1, "length": 1, "points": points}
    return read_field("inputs.k", entry | keys, StudyScope(folder, (), load_file))


def measured_in(folder, content, column=None, **keys):
    path = folder / "loads.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_measurements(path, column, **keys)
