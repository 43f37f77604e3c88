"""Each example runs, on few rows; and the paper's and the benchmark's results hold on real data."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from reference import assert_close

import tnkalman as tk

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(tmp_path):
    def output_of(script, *arguments):
        command = [sys.executable, EXAMPLES / f"{script}.py", *arguments]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert result.returncode == 0, result.stderr
        for saved in re.findall("^saved (.*)", result.stdout, re.M):
            assert (tmp_path / saved).stat().st_size > 10_000
        return result.stdout

    return output_of


def numbers_after(label, output):
    line = re.search(re.escape(label) + "(.*)", output)[1]
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", line)]


@pytest.mark.skipif("TNKALMAN_DATA" in os.environ, reason="the script is run on the benchmark")
def test_tanks_on_the_simulator(run):
    output = run("cascaded_tanks", "--rows", "400")
    assert numbers_after("ahead, NARX:", output) < numbers_after("last value:", output)
    assert "cascaded_tanks.png" in output


@pytest.mark.slow
def test_tanks_on_the_benchmark(run, data_folder):
    output = run("cascaded_tanks", "--data", data_folder / "cascaded_tanks" / "dataBenchmark.csv")
    assert numbers_after("ahead, NARX:", output)[0] <= 0.052
    assert numbers_after("free run, NARX:", output)[0] <= 0.42


@pytest.mark.slow
def test_equivalence(run):
    output = run("paper_equivalence", "--rows", "12")
    assert numbers_after("p = 8", output)[2] < 1e-10 < numbers_after("p = 1", output)[2]


@pytest.mark.slow
def test_volterra(run):
    assert numbers_after("exact", run("paper_volterra", "--rows", "300"))[0] < 0.5


@pytest.mark.slow
def test_paper_tanks(run):
    output = run("paper_tanks", "--rows", "3")
    assert output.count(" 3 rows") == 9 and output.count("saved") == 2


@pytest.mark.slow
def test_drift(run):
    output = run("drift", "--rows", "1600")
    assert 1.5 * numbers_after("0.9999 ", output)[0] < numbers_after("1.0 ", output)[0]


@pytest.mark.slow
def test_robot_arm(run):
    output = run("robot_arm", "--rows", "1024")
    error, _, covered, *_ = numbers_after("told nothing: RMSE", output)
    assert 2 * error < numbers_after("GP: RMSE", output)[0] and 88 < covered < 99


@pytest.mark.slow
def test_magnetic_map(run):
    output = run("magnetic_map", "--rows", "300")
    alone = min(numbers_after(f"{run} alone:", output)[0] for run in (1, 2, 3))
    assert numbers_after("merged: RMSE", output)[0] < 1.1 * 3.0 < alone  # the noise is 3


@pytest.mark.slow
def test_sensor_path(run):
    output = run("sensor_path", "--rows", "1200")
    error, covered = numbers_after("new run: RMSE", output)
    assert 3 * error < numbers_after("constant: RMSE", output)[0] and covered > 80
    assert numbers_after("as outliers:", output) == [50]


@pytest.mark.slow
def test_a_folder_of_parquet_files_on_dask(run):
    error, covered = numbers_after("RMSE", run("dask_parquet", "--rows", "3600"))
    assert error < 0.15 and 90 < covered < 98


@pytest.mark.slow
def test_field_map(run):
    output = run("field_map", "--rows", "500")
    assert numbers_after("map's RMSE", output) < numbers_after("readings' RMSE", output)


@pytest.mark.slow
def test_dated_stream(run):
    output = run("dated_stream", "--rows", "700")
    logging, gaps = (numbers_after(name, output) for name in ("logging:", "gaps:"))
    assert gaps[0] > 1.5 * logging[0] and logging[1] > 0.85


@pytest.mark.slow
def test_tanks_control(run):
    assert max(numbers_after("settled errors:", run("tanks_control"))) < 0.1


@pytest.mark.slow
def test_moving_field(run):
    output = run("moving_field", "--rows", "150")
    assert 3 * numbers_after("with propagate:", output)[0] < numbers_after("without:", output)[0]


@pytest.mark.slow
def test_jax_transforms(run):
    output = run("jax_transforms")
    assert_close(numbers_after("the mean:", output), numbers_after("the truth:", output), 0.1)


@pytest.mark.slow
def test_search_on_a_local_dask_cluster(run):
    output = run("dask_search")
    assert "'squared_exponential'" in output and "'output_lags': 3" in output
    assert numbers_after("workers ran", output)[0] > 0


@pytest.fixture
def paper(data_folder):
    common = runpy.run_path(str(EXAMPLES / "common.py"))
    return common, common["authors_tanks"](data_folder / "paper_tanks")


@pytest.mark.parametrize(
    ("rank", "rmse", "nll"),
    [
        (1, (0.117, 0.125), (-600, -500)),
        (2, (0.105, 0.12), (-750, -560)),
        (4, (0.07, 0.12), (-1300, 0)),
    ],
)
@pytest.mark.slow
def test_the_papers_tanks_results(paper, rank, rmse, nll):
    common, problem = paper
    kf = common["paper_filter"](rank)
    assert kf.update(problem.X, problem.y).variance.min() > 0
    for score, (low, high) in zip(common["scores"](kf, problem), (rmse, nll)):
        assert low < score < high


@pytest.mark.slow
def test_the_tnkf_tracks_at_rank_1_and_loses_definiteness_above(paper):
    common, problem = paper
    arguments = common["TANKS_BASIS"], common["TANKS_NOISE"], 10
    kf = tk.TNKF(*arguments, 1)
    kf.update(problem.X, problem.y)
    assert common["scores"](kf, problem)[0] == pytest.approx(0.121, abs=0.004)
    with pytest.warns(tk.DefinitenessWarning):
        tk.TNKF(*arguments, 4).update(problem.X[:14], problem.y[:14])


@pytest.mark.slow
def test_the_next_measurements_go_to_the_valleys(run):
    output = run("next_measurement", "--rows", "50")
    assert (
        numbers_after("chosen places:", output)[0] < 0.1 * numbers_after("first places:", output)[0]
    )
    assert numbers_after("above the true one by", output)[0] < 0.2
