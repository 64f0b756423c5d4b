"""Whether the verdicts are true of the returned weights, in deliberately difficult runs."""

import dataclasses
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.common import pages, tasks
from benchmarks.common.runner import Runner
from benchmarks.problems import classical
from benchmarks.problems.training import measure, start, train_ours
from benchmarks.verdicts import shipping
from examples.tables import Table
from torchcsa import Constraint, CSAOptimizer
from torchcsa import constraints as C

# Fixed before any run. A noisy constraint that is no rate has its problem's own tolerance.
MATERIAL_RATE, MATERIAL_EXACT = 0.01, 0.005
RUNS = {
    "short, classical": 45,
    "short, rates": 30,
    "sorted rows": 12,
    "rare group": 12,
    "moving limit": 12,
    "impossible limit": 12,
    "ordinary": 12,
    **dict.fromkeys(shipping.FAMILIES, 8),
    "limits from 1e-5 to 100": 16,
    "curved valley": 4,
    "any order of calls": 16,
}
ROWS = 8000


def classical_run(seed: int, rule: str) -> list[Any]:
    problem = classical.PROBLEMS[seed % len(classical.PROBLEMS)]
    steps = int(np.exp(np.random.default_rng(seed).uniform(np.log(5), np.log(1000))))
    problem = dataclasses.replace(problem, steps=steps)
    instance, inner = start(problem, seed, None)
    opt = train_ours(problem, instance, inner, rule)
    warns = shipping.is_violated(opt.report())
    opt.eval()
    noisy = "noisy" in problem.name
    violation = measure(instance).violation
    over = violation > (problem.over_limit if noisy else MATERIAL_EXACT)
    verified = not noisy and problem.unit == 1 and opt.verify(lambda: instance.batch(0)[1]).holds
    return [warns, warns and violation <= 0, verified and over, over]


def rate_limit(kind: str, seed: int, logits: Tensor, rows: Table, late: bool) -> Constraint:
    if kind == "impossible limit":
        return C.error_rate(logits, rows.labels, [0.0, 0.05, 0.1, 0.12][seed // 2 % 4])
    if kind == "moving limit":
        return C.recall(logits, rows.labels, 0.8 if late else 0.65)
    if kind in ("sorted rows", "rare group") or seed % 3 == 0:
        return C.demographic_parity(logits, rows.groups["sex"], 0.05)
    if seed % 3 == 1:
        return C.recall(logits, rows.labels, 0.8)
    return C.false_positive_rate(logits, rows.labels, 0.03)


def rate_run(kind: str, seed: int, rule: str, folder: Path | None) -> list[Any]:
    rng, table = np.random.default_rng(seed), tasks.load("adult", folder)[0].rows(slice(ROWS))
    torch.manual_seed(seed)
    men = table.groups["sex"].bool()
    if kind == "rare group":
        table = table.rows(men | (torch.rand(len(men)) < 0.03))
    elif kind == "sorted rows":
        table = table.rows((men if seed % 4 < 2 else men * 2 + table.labels).long().argsort())
    longest = {"short, rates": (5, 300), "ordinary": (1000, 1001)}.get(kind, (100, 500))
    steps, moves_at = int(np.exp(rng.uniform(*np.log(longest)))), rng.uniform(0.5, 1.0)
    model = tasks.network(table, seed) if seed // 2 % 2 else nn.Linear(table.features.shape[1], 1)
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.01, fused=True), switch=rule)
    stream = tasks.batches(table, steps, seed)
    if kind == "sorted rows":
        starts = [k % (len(men) // 128) * 128 for k in range(steps)]
        stream = (table.rows(slice(first, first + 128)) for first in starts)
    for k, rows in enumerate(stream, 1):
        logits = model(rows.features)
        limit = rate_limit(kind, seed, logits, rows, k >= moves_at * steps)
        opt.zero_grad()
        opt.select(tasks.loss_of(logits, rows.labels), limit).backward()
        opt.step()

    def whole() -> Constraint:
        return rate_limit(kind, seed, model(table.features), table, True)

    warns, verified = shipping.is_violated(opt.report()), opt.verify(whole).holds
    opt.eval()
    excess = float(whole().value.max())
    return [warns, warns and excess <= 0, verified and excess > 0, excess > MATERIAL_RATE]


def run(kind: str, seed: int, folder: Path | None) -> list[Any]:
    """Whether training said "violated", and wrongly so; a false "verified"; materially over."""
    rule = ("tracked", "soft")[seed % 2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind in shipping.FAMILIES:
            return shipping.run(kind, seed, rule, folder)
        if kind == "any order of calls":
            calls = np.random.default_rng(seed).choice(shipping.CALLS, 12).tolist()
            return shipping.in_any_order(calls, seed, rule)
        return (
            classical_run(seed, rule) if "classical" in kind else rate_run(kind, seed, rule, folder)
        )


def verdicts_table(runner: Runner) -> pages.Table:
    sizes = dict.fromkeys([*list(RUNS)[:3], "any order of calls"], 1) if runner.quick else RUNS
    jobs = [(kind, seed, runner.data) for kind, count in sizes.items() for seed in range(count)]
    tallies = {kind: Counter[str]() for kind in [*sizes, "all"]}
    for (kind, *_), (warns, wrongly, verified, over) in zip(
        jobs, runner.map(run, jobs), strict=True
    ):
        outcome = {
            "runs": True,
            "materially over": over,
            'training says "violated"': warns,
            "says so while feasible": wrongly,
            "verified while over": verified,
        }
        for key in (kind, "all"):
            tallies[key].update({name: int(flag) for name, flag in outcome.items()})
    rows = [[kind, *tally.values()] for kind, tally in tallies.items()]
    return pages.Table("honesty", ["kind", *tallies["all"]], rows)
