"""Tunes the peers on one job, on the first seed. A run is judged by its loss after the repair."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import optuna

from benchmarks.problems.duals import Cooper
from benchmarks.several.job import Job
from benchmarks.several.training import (
    FixedWeights,
    ScaledCooper,
    repaired_loss,
    start,
    train_peer,
)

# None is torchcsa's default.
SURROGATES = (None, "sharp_sigmoid", "softplus")
WEIGHT_RANGE = (1e-3, 1e2)


class CooperSetting(NamedTuple):
    """Attributes:

    rate: The dual learning rate.
    ratio: The penalty or the proportional gain, in dual rates.
    is_augmented: The augmented Lagrangian, or else the nuPI controller.
    is_scaled: Whether each constraint is divided by its limit.
    pace: The multiple of the job's learning rate.
    """

    rate: float
    ratio: float = 10.0
    is_augmented: bool = True
    is_scaled: bool = False
    pace: float = 1.0
    surrogate: str | None = None


@cache
def run_cooper(job: Job, setting: CooperSetting, seed: int, folder: Path | None) -> float:
    kind = ScaledCooper if setting.is_scaled else Cooper
    peer = kind(setting.rate, setting.ratio * setting.rate, setting.is_augmented)
    return repaired_loss(train_peer(job, peer, setting.pace, setting.surrogate, seed, folder))


def tune_cooper(job: Job, folder: Path | None) -> CooperSetting:
    """Try six dual rates, and then change one thing at a time in the best setting so far."""

    def loss(setting: CooperSetting) -> float:
        return run_cooper(job, setting, 0, folder)

    tried = [CooperSetting(rate) for rate in (0.01, 0.1, 1.0)]
    tried += [CooperSetting(rate, is_scaled=True) for rate in (1e-4, 1e-3, 1e-2)]
    changes: list[dict[str, Any]] = [{"is_augmented": False}, {"ratio": 1.0}, {"ratio": 50.0}]
    changes += [{"surrogate": name} for name in SURROGATES[1:] * job.has_rates] + [{"pace": 2.0}]
    for change in changes:
        tried.append(min(tried, key=loss)._replace(**change))
    best = min(tried, key=loss)
    return min([best, *(best._replace(rate=best.rate * k) for k in (3, 1 / 3))], key=loss)


def search_weights(job: Job, surrogate: str | None, runs: int, folder: Path | None) -> list[float]:
    """The loss of each run of Optuna's TPE, over a weight for each name and two learning rates."""

    names = list(start(job, 0, folder)[0].sides(slice(8), None).limits)

    def loss(trial: optuna.Trial) -> float:
        weights = {name: trial.suggest_float(name, *WEIGHT_RANGE, log=True) for name in names}
        pace = trial.suggest_categorical("pace", (1.0, 2.0))
        return repaired_loss(train_peer(job, FixedWeights(weights), pace, surrogate, 0, folder))

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(loss, runs)
    return [trial.value for trial in study.trials]
