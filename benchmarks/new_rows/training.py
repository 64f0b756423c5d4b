"""One run of one method on one job."""

import math
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.decisions.tasks import minimise_and_average
from benchmarks.new_rows.jobs import JOBS
from torchcsa import CSAOptimizer, NoFeasibleIterateError

CONFIDENCE, EPOCHS, BATCH, LR = 0.95, 24, 256, 5e-3


class Result(NamedTuple):
    """`cost` is on the rows that the run did not draw. It is infinite if `finish` refused."""

    holds: bool
    cost: float
    passes: int


def run(name: str, method: str, seed: int, folder: Any, epochs: int = EPOCHS) -> Result:
    """`method` is "calibrate", "finish" for `finish` alone, "plain", or for intervals "split"."""
    job = JOBS[name]
    everyone = job.population(folder and Path(folder))
    torch.manual_seed(seed)
    drawn = torch.randint(len(everyone.y), (job.training_rows + job.held_out_rows,))
    train, held_out = map(everyone.take, drawn.split([job.training_rows, job.held_out_rows]))
    model, calls = job.network(everyone.x.shape[1]), []
    adam = torch.optim.Adam(model.parameters(), LR, fused=True)
    orders = [torch.randperm(len(train.y)).split(BATCH) for _ in range(epochs)]

    def on(rows: Any, function: Any) -> Any:
        calls.append(None)
        return function(model(rows.x), rows)

    def judged(outputs: Tensor) -> Result:
        holds = all(own.value.max() <= 0 for own in job.limits(outputs, everyone).values())
        is_new = torch.ones(len(outputs), dtype=torch.bool).index_fill(0, drawn, False)
        return Result(holds, float(job.cost(outputs[is_new], everyone.take(is_new))), len(calls))

    if method in ("plain", "split"):
        batches = (train.take(index) for order in orders for index in order)
        losses = (on(rows, job.plain_loss or job.loss) for rows in batches)
        minimise_and_average(adam, losses, None, recency=8)
        with torch.no_grad():
            adjust = partial(job.adjust, is_split=True) if method == "split" else job.adjust
            return judged(on(held_out, adjust)(model(everyone.x), everyone))._replace(passes=1)

    # The release needs to be told the rule that is now the default.
    opt = CSAOptimizer(adam, switch="soft")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            for order in orders:
                for rows in map(train.take, order):
                    z = model(rows.x)
                    opt.zero_grad()
                    opt.select(job.loss(z, rows), job.limits(z, rows)).backward()
                    opt.step()
                if method == "calibrate":
                    opt.calibrate(model, lambda: on(held_out, job.limits), confidence=CONFIDENCE)
            calls.clear()
            opt.finish(
                model,
                lambda: on(held_out, job.limits),
                objective=lambda: on(train, job.loss),
                confidence=CONFIDENCE,
            )
        except NoFeasibleIterateError:
            return Result(False, math.inf, len(calls))
    with torch.no_grad():
        return judged(model(everyone.x))
