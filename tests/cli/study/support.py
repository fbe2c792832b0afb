from mlsis_dask.cli.study.fields import read_field


def field_in(folder, points, **keys):
    entry = {"field": "gaussian", "mean": 0, "std": 1, "length": 1, "points": points}
    return read_field("inputs.k", entry | keys, folder)
