import json
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import microreserve as mr
from microreserve import load, parallel
from microreserve.cli import simulate
from microreserve.cli.commands import configure
from microreserve.cli.settings import merged, read_settings, to_yaml
from microreserve.cli.sweep import Config
from microreserve.cli.sweep.trials import plan
from microreserve.errors import FitError, InputError

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = {
    "base": {"command": "simulate", "claims": 300, "years": 2},
    "grid": {"delays": ["mixed", "bdegp"], "seed": [0, 1]},
    "rank_by": "ibnr_count",
}


@pytest.fixture
def sweep(cli, tmp_path):
    def run(settings, *arguments, **options):
        (tmp_path / "sweep.yaml").write_text(to_yaml(settings))
        return cli("sweep", tmp_path / "sweep.yaml", *arguments, **options)

    return run


def test_settings_are_ranked_by_their_mean_over_seeds(sweep):
    result = sweep(SMALL, "--set", "best=highest")
    runs, ranking = result.table("results", dtype={"run": str}), result.table("ranking")
    means = runs.groupby("delays")["ibnr_count"].mean().sort_values(ascending=False)
    assert list(ranking["delays"]) == list(means.index) == list(runs["delays"][::2])
    assert list(ranking["ibnr_count"]) == pytest.approx(list(means))
    assert list(runs["rank"]) == [1, 1, 2, 2] and result.summary["best_run"] == runs["run"][0]
    for run in runs.itertuples():
        folder = result.out / "runs" / run.run
        config = read_settings(folder / "config.yaml")
        assert (config["delays"], config["seed"], config["claims"]) == (run.delays, run.seed, 300)
        summary = json.loads((folder / "summary.json").read_text())
        assert summary["ibnr_count"] == pytest.approx(run.ibnr_count)


def test_a_failure_is_recorded_and_a_stopped_sweep_resumes(sweep, monkeypatch):
    endings, run = iter([None, FitError("=no maximum"), KeyboardInterrupt]), simulate.run

    def unreliable(config):
        if ending := next(endings, None):
            raise ending
        return run(config)

    monkeypatch.setattr(simulate, "run", unreliable)
    assert sweep(SMALL).status == 130
    endings = iter([ZeroDivisionError("again")])
    resumed = sweep(SMALL)
    assert [resumed.summary[key] for key in ("runs", "made", "failed")] == [4, 3, 1]
    last = resumed.table("results").iloc[-1]
    assert last["status"] == "failed" and "again" in last["error"] and "1 of 4" in resumed.stderr
    assert sweep(SMALL).summary["made"] == 1
    assert sweep(SMALL, "--jobs", 2).summary["made"] == 0
    assert sweep(SMALL, "--set", "grid.seed=[0, 1, 2]").summary["made"] == 2
    assert sweep(SMALL, "--set", "base.claims=200").summary["made"] == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"yeers": [1]}}, 'Did you mean "years"?'),
        ({"grid": {"years": [2, 0]}}, "In the run with years = 0"),
        ({"grid": {"scenario": ["baseline", "grwth"]}}, 'Did you mean "growth"?'),
        ({"grid": {"seed": 3}}, "grid.seed must be a list"),
        ({"grid": {"out": ["a"]}}, "chooses each run's out"),
        ({"grid": {f"k{i}": list(range(10)) for i in range(30)}}, "most_runs"),
        ({"random": {"years": {"low": 0, "high": 3, "log": True}}}, "random.years must be"),
        ({"base": {"command": "sweep"}}, "other than sweep"),
        ({"simulate": {"claims": 10}}, "simulate stands in"),
    ],
)
def test_the_whole_sweep_is_checked_before_the_first_run(sweep, change, message):
    result = sweep(SMALL | change)
    assert result.status == 2 and message in result.stderr and not result.out.exists()


def test_a_random_search_is_seeded_in_range_and_can_be_extended():
    space = {
        "rate": {"low": 1e-4, "high": 1.0, "log": True},
        "depth": {"low": 1, "high": 3},
        "hidden": [[8], [16, 8]],
    }
    points = Config(base={}, random=space, samples=600).points()
    drawn = pd.DataFrame(points)
    assert drawn["rate"].between(1e-4, 1).all()
    assert (drawn["rate"] < 1e-2).mean() == pytest.approx(0.5, abs=0.07)
    assert dict(drawn["depth"].value_counts()) == pytest.approx({1: 200, 2: 200, 3: 200}, abs=40)
    assert Config(base={}, random=space, samples=5).points() == points[:5]
    assert Config(base={}, random=space, samples=5, seed=1).points() != points[:5]


def test_the_quick_sweep_names_its_best_model_whatever_the_workers(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    smaller = "simulate.claims=500 simulate.years=3 base.valuations=2023-12-31 base.period=91 "
    smaller += "base.intensity=uniform base.network.epochs=2 base.network.fallback=false "
    smaller += "base.family=lognormal"
    given = [CONFIGS / "sweep_quick.yaml", *(f"--set={each}" for each in smaller.split())]
    alone, shared = cli("sweep", *given), cli("sweep", *given, "--jobs", 2, out="shared")
    runs = alone.table("results", dtype={"run": str})
    pd.testing.assert_frame_equal(
        runs, shared.table("results", dtype={"run": str}), check_exact=True
    )
    assert len(runs) == runs["rmse"].nunique() == 4 and alone.summary["failed"] == 0
    assert load(alone.summary["best_checkpoint"]).features == json.loads(runs["features"][0])


def test_a_run_is_redone_when_its_data_change_or_a_file_is_lost(sweep, tmp_path):
    table = tmp_path / "amounts.csv"
    table.write_text("amount\n" + "\n".join(map(str, range(1, 40))))
    base = {"command": "regress", "table": "amounts.csv", "family": "exponential"}
    settings = {"base": base, "grid": {"target": ["amount", "absent"]}}
    first = sweep(settings)
    before = first.summary
    assert [before[key] for key in ("made", "failed", "rank_by")] == [2, 1, "bic"]
    settings["grid"]["target"].pop()
    table.touch()
    assert sweep(settings).summary["made"] == 0
    Path(before["best_checkpoint"]).unlink()
    assert sweep(settings).summary["made"] == 1
    table.write_text(table.read_text().replace("39", "93"))
    assert sweep(settings).summary["best_run"] != before["best_run"]


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.name)
def test_the_shipped_configs_are_valid(path, tmp_path):
    settings = read_settings(path)
    if "base" in settings:
        small = {"out": tmp_path, "simulate": {"claims": 50, "years": 1}}
        small |= {"grid": {"seed": [0]}} if "seed" in settings.get("grid", {}) else {}
        config = configure("sweep", merged(Config.normalised(settings, CONFIGS), small))
        assert len(plan(config)) == len(config.points()) >= 4
    else:
        network = configure("demo", settings).model([]).network
        assert all(np.array_equal(getattr(network, k), x) for k, x in settings["network"].items())


def test_the_base_and_the_variants_may_name_other_configs(sweep, tmp_path):
    (folder := tmp_path / "elsewhere").mkdir()
    (folder / "amounts.csv").write_text("amount\n" + "\n".join(map(str, range(1, 40))))
    (folder / "run.yaml").write_text("command: regress\ntable: amounts.csv\ntarget: amount\n")
    (folder / "wide.yaml").write_text("family: weibull\nheld_out: 0.3\n")
    settings = {"base": "elsewhere/run.yaml", "variants": {"plain": {}, "dropped": None}}
    settings["variants"]["wide"] = ["elsewhere/wide.yaml", {"held_out": 0.5}]
    config = configure("sweep", Config.normalised(settings, tmp_path) | {"out": tmp_path})
    plain, wide = (each.config for each in plan(config))
    assert plain.table == wide.table == folder / "amounts.csv" and plain.held_out is None
    assert (plain.family["name"], wide.family["name"], wide.held_out) == ("gamma", "weibull", 0.5)
    assert "Cannot read the config" in sweep({"base": "absent.yaml"}).stderr
    assert "variants.a must be settings" in sweep(SMALL | {"variants": {"a": 3}}).stderr


def test_simulated_delays_are_regressed_and_ranked_on_held_out_rows(sweep, monkeypatch):
    monkeypatch.setattr("microreserve.report.regression_checks.check_blocks", lambda *_: ([], {}))
    base = {"command": "regress", "target": "delay", "window_upper": "longest_delay"}
    base |= {"whole_days": True, "held_out": 0.3}
    grid = {"family": ["exponential", "lognormal"]}
    result = sweep({"simulate": {"claims": 400}, "base": base, "grid": grid})
    runs = result.table("results")
    assert result.summary["rank_by"] == "validation_loss" and runs["rank"].tolist() == [1, 2]
    assert runs["validation_loss"].tolist() == sorted(-runs["held_out"])


def test_a_reserve_gets_the_policies_and_is_scored_on_the_truth(sweep):
    base = {"command": "reserve", "valuation": "2024-12-31", "counts_only": True, "paths": 1000}
    base |= {"no_network": True, "family": "lognormal", "horizon": 365}
    result = sweep({"simulate": {"claims": 500, "years": 3}, "base": base})
    (run,) = result.table("results", dtype={"run": str}).to_dict("records")
    folder = result.out / "runs" / run["run"]
    assert read_settings(folder / "config.yaml")["policies"].endswith("policies.csv")
    truth = mr.simulate("baseline", claims=500, years=3).expected(horizon=365)
    true = truth.groupby(truth["accident_date"].dt.year)["ibnr_count"].sum().to_numpy()
    forecast = pd.read_csv(folder / "reserve.csv")["ibnr_count"].to_numpy()
    assert run["truth.ibnr_count"] == pytest.approx(true.sum())
    assert run["truth.rmse"] == pytest.approx(np.sqrt(np.mean((forecast - true) ** 2 + true)))
    assert result.summary["rank_by"] == "truth.rmse"


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two worker processes on loopback, which nothing restarts."""
    distributed = pytest.importorskip("distributed")
    on_loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, scheduler_port=0, scheduler_kwargs={"dashboard": False}, **on_loopback
    ) as cluster:
        flags = "--no-nanny --no-dashboard --host 127.0.0.1 --dashboard-address 127.0.0.1:0"
        start = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        start += [*flags.split(), "--nthreads", "1", "--local-directory", tmp_path / "dask"]
        workers = {
            name: subprocess.Popen([*start, "--name", name], stderr=subprocess.DEVNULL)
            for name in ("first", "second")
        }
        try:
            cluster.wait_for_workers(2, timeout=120)
            yield cluster, workers
        finally:
            for worker in workers.values():
                worker.kill()
                worker.wait()


def test_a_sweep_on_dask_outlives_a_worker(sweep, cluster, tmp_path):
    cluster, workers = cluster
    settings = SMALL | {"grid": {"seed": list(range(12))}}
    over, lost = threading.Event(), []

    def kill_a_worker_while_it_writes_a_run():
        while not lost and not over.wait(0.002):
            busy = [each for each in cluster.scheduler.workers.values() if each.processing]
            if len(busy) == 2 and any(tmp_path.glob("out/runs/*/.microreserve-new/claims.csv")):
                lost.append(len(busy[0].processing))
                workers[busy[0].name].kill()

    killer = threading.Thread(target=kill_a_worker_while_it_writes_a_run)
    killer.start()
    try:
        result = sweep(settings, "--scheduler", cluster.scheduler_address)
    finally:
        over.set()
        killer.join()
    assert lost and len(cluster.scheduler.workers) == 1 and result.summary["failed"] == 0
    expected = sweep(settings, out="alone").table("results")
    pd.testing.assert_frame_equal(result.table("results"), expected, check_exact=True)


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            parallel.map_jobs(abs, [1], scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
