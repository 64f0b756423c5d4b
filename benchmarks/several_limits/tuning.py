"""Tunes the peers on the jobs that peers.json lacks: python -m benchmarks.several_limits.tuning.

The tuning uses the first seed, and judges a run by its loss after the repair. Only settings are
stored: Cooper's best, and those of Optuna's runs that improved on all the runs before them.
"""

import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import optuna

from benchmarks.common import stored
from benchmarks.common.peers import Cooper
from benchmarks.common.runner import in_workers
from benchmarks.several_limits import BY_NAME
from benchmarks.several_limits.job import Job
from benchmarks.several_limits.training import (
    FixedWeights,
    ScaledCooper,
    repaired_loss,
    start,
    train_peer,
)

PATH = Path(__file__).with_name("peers.json")
OPTUNA_RUNS = 40
# None is torchcsa's default.
SURROGATES = (None, "sharp_sigmoid", "softplus")
WEIGHT_RANGE = (1e-3, 1e2)


class CooperSetting(NamedTuple):
    """One setting of Cooper.

    Attributes:
        rate: The dual learning rate.
        ratio: The penalty or the proportional gain, in dual rates.
        is_augmented: The augmented Lagrangian, or else the nuPI controller.
        is_scaled: Whether each constraint is divided by its limit.
        lr_factor: The multiple of the job's learning rate.
    """

    rate: float
    ratio: float = 10.0
    is_augmented: bool = True
    is_scaled: bool = False
    lr_factor: float = 1.0
    surrogate: str | None = None


@cache
def run_cooper(job: Job, setting: CooperSetting, seed: int, folder: Path | None) -> float:
    kind = ScaledCooper if setting.is_scaled else Cooper
    peer = kind(setting.rate, setting.ratio * setting.rate, setting.is_augmented)
    return repaired_loss(train_peer(job, peer, setting.lr_factor, setting.surrogate, seed, folder))


def tune_cooper(job: Job, folder: Path | None) -> CooperSetting:
    """Try six dual rates, and then change one thing at a time in the best setting so far."""

    def loss(setting: CooperSetting) -> float:
        return run_cooper(job, setting, 0, folder)

    tried = [CooperSetting(rate) for rate in (0.01, 0.1, 1.0)]
    tried += [CooperSetting(rate, is_scaled=True) for rate in (1e-4, 1e-3, 1e-2)]
    changes: list[dict[str, Any]] = [{"is_augmented": False}, {"ratio": 1.0}, {"ratio": 50.0}]
    changes += [{"surrogate": name} for name in SURROGATES[1:] * job.has_rates] + [
        {"lr_factor": 2.0}
    ]
    for change in changes:
        tried.append(min(tried, key=loss)._replace(**change))
    best = min(tried, key=loss)
    return min([best, *(best._replace(rate=best.rate * k) for k in (3, 1 / 3))], key=loss)


def run_weights(
    job: Job, params: dict[str, float], surrogate: str | None, folder: Path | None
) -> float:
    """The loss of one run. `params` holds a fixed weight for each name, and "lr_factor"."""
    peer = FixedWeights(params)
    return repaired_loss(train_peer(job, peer, params["lr_factor"], surrogate, 0, folder))


def search_weights(job: Job, surrogate: str | None, folder: Path | None) -> dict[int, Any]:
    """Search with Optuna's TPE, and return the number and parameters of each improving run."""
    names = list(start(job, 0, folder)[0].sides(slice(8), None).limits)

    def loss(trial: optuna.Trial) -> float:
        params = {name: trial.suggest_float(name, *WEIGHT_RANGE, log=True) for name in names}
        params["lr_factor"] = trial.suggest_categorical("lr_factor", (1.0, 2.0))
        return run_weights(job, params, surrogate, folder)

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(loss, OPTUNA_RUNS)
    best, improving = math.inf, {}
    for number, trial in enumerate(study.trials, 1):
        if trial.value < best:
            best, improving[number] = trial.value, trial.params
    return improving


def tune_peers(name: str, folder: Path | None) -> dict[str, Any]:
    setting = tune_cooper(BY_NAME[name], folder)
    improving = search_weights(BY_NAME[name], setting.surrogate, folder)
    return {name: {"Cooper": setting._asdict(), "Optuna": improving}}


def main() -> None:
    args, table = stored.tuning_options(__doc__), stored.read(PATH)
    waiting = [(name, args.data) for name in BY_NAME if name not in table]
    for entry in in_workers(tune_peers, waiting, args.workers):
        table |= entry
        stored.write(PATH, table)
        print(entry, flush=True)


if __name__ == "__main__":
    main()
