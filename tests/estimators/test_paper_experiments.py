from dataclasses import replace

import pandas as pd
import pytest
import xarray as xr

from experiments.paper import records, run
from experiments.paper.grid import DIFFUSION, FLOW_CELL, TRUTH, cells


def some(*words, runs=2):
    return [replace(c, runs=runs) for c in cells() if all(word in c.name for word in words)]


def test_the_full_grid_has_every_combination_of_the_paper():
    def count(problem):
        paper = [c for c in cells(full=True) if c.problem == problem and c.family != "auto"]
        assert {cell.runs for cell in paper} == {100}
        return len(
            {repr((c.method, c.labels["levels"])) for c in paper if "adaptive" not in c.name}
        )

    assert count(DIFFUSION) == 3 * 4 * (2 * 2 * 2 + 2)
    assert count(FLOW_CELL) == 2 * 3 * (2 * 2 + 2)


def test_a_grid_resumes_after_a_torn_line_and_a_cluster_gives_the_same(tmp_path, client):
    (cell,) = some(DIFFUSION, "growing,samples=250,p0=0.1,burn_in=none", runs=3)
    here, there = tmp_path / "here", tmp_path / "there"
    assert run.run_grid([cell], here) == 3
    (path,) = here.rglob("*.jsonl")
    path.write_text(path.read_text()[:-20])
    assert run.run_grid([cell], here) == 1
    assert run.run_grid([cell], here) == 0

    assert run.run_grid([cell], there, client) == 3
    one, other = (records.gather(folder)[f"{DIFFUSION}/subset"] for folder in (here, there))
    assert one.probability.dims == ("levels", "samples", "p0", "burn_in", "run")
    xr.testing.assert_allclose(one.probability, other.probability, rtol=1e-6, atol=0)


def test_the_summary_counts_unconverged_runs_in_the_error_but_not_in_the_coverage(tmp_path):
    (cell,) = some("linear100/subset")
    for k, (ratio, cov, reason) in enumerate([(1, 0.1, ""), (2, 0.1, ""), (0, float("inf"), "no")]):
        record = {"probability": ratio * TRUTH["linear100"], "cov": cov, "dof": 50, "cost": 30}
        records.append(tmp_path, cell, record | {"run": k, "reason": reason})
    summary = records.summarise(records.gather(tmp_path)["linear100/subset"].to_dataset())
    found = {
        name: summary[name].item() for name in ("bias", "std", "work", "converged", "coverage")
    }
    assert found == pytest.approx(
        {"bias": 0, "std": 1, "work": 20, "converged": 2 / 3, "coverage": 0.5}
    )


@pytest.mark.slow
def test_the_two_commands(tmp_path):
    pytest.importorskip("matplotlib")
    from experiments.paper import draw

    folder = ["--folder", str(tmp_path)]
    run.main([*folder, "--runs", "2", "--only", DIFFUSION, "growing,samples=250", "=0.1"])
    draw.main([*folder, "--output", str(tmp_path), "--solutions", "20"])
    assert len(list(tmp_path.glob("*.png"))) == 5
    assert list(pd.read_csv(tmp_path / f"{DIFFUSION}.csv").runs) == [2] * 6
    stored = xr.open_datatree(tmp_path / "runs.zarr", engine="zarr", consolidated=False)
    assert list(stored[f"{DIFFUSION}/sis"].kernel.values) == ["acs", "vmfn"]
