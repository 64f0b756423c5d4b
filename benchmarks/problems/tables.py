"""The seven classification tasks, as problems of the suite."""

from functools import partial
from pathlib import Path

import torch

from benchmarks import tasks
from benchmarks.problems.problem import Batch, Instance, Problem
from benchmarks.trials import fixed_size
from torchcsa import Constraint


def classifier(task: tasks.Task, folder: Path | None) -> Instance:
    train, seed = tasks.load(task.table, folder)[0], torch.initial_seed()
    model, stream = tasks.network(train, seed), tasks.batches(train, task.steps, seed)

    def batch(_: int, for_peer: bool = False) -> Batch:
        rows = next(stream)
        logits = model(rows.features)
        if for_peer:
            limit = Constraint(*fixed_size(task, logits, rows, train))
        else:
            limit = task.constraint(logits, rows, None)
        return tasks.loss_of(logits, rows.labels), {"limit": limit}

    truth, peer_batch = partial(tasks.score, task, model, train), partial(batch, for_peer=True)
    return Instance(list(model.parameters()), batch, truth, peer_batch=peer_batch)


def _problem(name: str, task: tasks.Task) -> Problem:
    # The smallest of the ten groups has a hundred rows, and the cap on spam is itself 0.005.
    over_limit = 0.03 if "race" in name else 0.003 if "Spam" in name else 0.01
    over_cost = 0.02 if task.table == "adult" else 0.1
    build = partial(classifier, task)
    return Problem(name, build, "Adam", tasks.LR, task.steps, over_limit, over_cost)


PROBLEMS = [_problem(name, task) for name, task in tasks.TASKS.items()]
