"""Rerun the paper's simulations beside its rivals.  python -m benchmarks.reproduce [PART ...]

The parts are `ours`, `rivals`, `dame-flame` and `runtime`, which each keep their figures in
out/reproduce, and `write`, which turns those into docs/reproduction-results.md and its pictures.
"""

import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import almostexact as ae
from benchmarks import rivals

ROOT = Path(__file__).parents[1]
KEPT = ROOT / "out" / "reproduce"
SEEDS = range(3)
NOISES = [(tau, sd) for tau in (0.25, 0.5, 1, 2) for sd in (0.2, 1, 5)]

# Each experiment's generator, and the share of the treated at which matching stops.
EXPERIMENTS = {
    "irrelevant": (ae.datasets.irrelevant, 1),
    "decaying, 30%": (ae.datasets.decaying, 0.3),
    "decaying, 50%": (ae.datasets.decaying, 0.5),
    **{
        f"imbalance, ratio {k + 1}": (partial(ae.datasets.imbalance, n_control=40_000 >> k), 1)
        for k in range(3)
    },
    "noise, 1 x 1": (ae.datasets.noisy, 1),
    "missing": (ae.datasets.missing, 1),
}
GRID = {
    f"noise, {tau} x {sd}": (partial(ae.datasets.noisy, tau=tau, sd=sd), 1) for tau, sd in NOISES
}


def match(simulation, **options):
    return ae.match(
        simulation.data,
        treatment="treated",
        outcome="outcome",
        **{"holdout": simulation.holdout, "max_loss": 1, **options},
    )


def record(simulation, estimate):
    """The error over the treated that have an estimate, their share, the time, and some points."""
    started = time.perf_counter()
    cates = estimate()
    seconds = time.perf_counter() - started
    truth = simulation.true_effect[simulation.data["treated"] == 1]
    if cates is None:
        return {"seconds": seconds}
    known = np.flatnonzero(~np.isnan(cates))
    some = known[:: len(known) // 600 + 1]
    error = float(np.mean((cates - truth)[known] ** 2)) if len(known) else None
    return {
        "mse": error,
        "share": len(known) / len(truth),
        "seconds": seconds,
        "points": [truth[some].tolist(), cates[some].tolist()],
    }


def ours():
    for name, (generate, share) in (EXPERIMENTS | GRID).items():
        settings = {"DAME": {}, "FLAME": {"method": "flame"}, "DAME, screened": {"screen": True}}
        if name == "missing":
            settings |= {
                f"{m}, imputed": settings[m] | {"missing": "impute"} for m in ("DAME", "FLAME")
            }
        for seed in SEEDS:
            simulation = generate(seed=seed)
            treated = (simulation.data["treated"] == 1).to_numpy()
            for method, options in settings.items():
                run = partial(
                    match, simulation, stop_treated=share if share < 1 else None, **options
                )
                found = record(
                    simulation,
                    lambda run=run, treated=treated: run().units["cate"].to_numpy()[treated],
                )
                kept = run().matched_on().to_numpy()[treated].sum(axis=1)
                yield name, method, seed, found | {"kept": float(kept[kept > 0].mean())}
                if method == "DAME":
                    yield (
                        name,
                        "DAME, smoothed",
                        seed,
                        record(
                            simulation, lambda run=run, treated=treated: run().smooth()[treated]
                        ),
                    )


def other_methods():
    methods = {"propensity score": rivals.propensity_score, "Mahalanobis": rivals.mahalanobis}
    methods |= {"coarsened exact": rivals.coarsened_exact, "causal forest": rivals.causal_forest}
    for name, (generate, share) in EXPERIMENTS.items():
        for seed in SEEDS if share != 0.3 else ():  # they have no share to stop at
            simulation = generate(seed=seed)
            for method, estimate in methods.items():
                yield name, method, seed, record(simulation, partial(estimate, simulation))


def dame_flame():
    for name, (generate, share) in EXPERIMENTS.items():
        simulation = generate(seed=0)
        yield (
            name,
            "dame-flame",
            0,
            record(simulation, partial(rivals.dame_flame, simulation, share)),
        )


def runtime():
    """Against the number of units, and of covariates, with fixed weights."""
    for rows, covariates in [
        *((n, 18) for n in (2_000, 6_000, 20_000, 60_000)),
        *((20_000, p) for p in (6, 10, 14)),
    ]:
        whole = ae.datasets.imbalance(n_treated=rows // 2, n_control=rows // 2)
        simulation = whole._replace(data=whole.data.drop(f"x{j}" for j in range(covariates, 18)))
        weights, treated = 0.8 ** np.arange(covariates), (whole.data["treated"] == 1).to_numpy()
        given = {f"x{j}": weight for j, weight in enumerate(weights)}

        def own(method, simulation=simulation, given=given, treated=treated):
            return (
                match(simulation, weights=given, holdout=False, method=method)
                .units["cate"]
                .to_numpy()[treated]
            )

        runs = {
            "DAME": partial(own, "dame"),
            "FLAME": partial(own, "flame"),
            "brute force": partial(rivals.brute_force, simulation, weights),
        }
        for method, run in runs.items():
            for repeat in range(3):
                yield f"{rows} x {covariates}", method, repeat, record(simulation, run)


PARTS = {"ours": ours, "rivals": other_methods, "dame-flame": dame_flame, "runtime": runtime}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    KEPT.mkdir(parents=True, exist_ok=True)
    for part in sys.argv[1:] or [*PARTS, "write"]:
        if part == "write":
            from benchmarks.write_up import write

            write(
                {
                    name: [json.loads(line) for line in (KEPT / f"{name}.jsonl").open()]
                    for name in PARTS
                }
            )
            continue
        with (KEPT / f"{part}.jsonl").open("w") as file:
            for experiment, method, seed, figures in PARTS[part]():
                print(
                    json.dumps(
                        {"experiment": experiment, "method": method, "seed": seed, **figures}
                    ),
                    file=file,
                    flush=True,
                )
                print(f"{experiment}: {method}, {figures['seconds']:.2f} s", flush=True)
