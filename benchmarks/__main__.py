"""Every benchmark in quick mode, as a smoke test: python -m benchmarks --quick."""

import importlib
import sys

# `pretrained` and `language_model` have no quick mode. The tests run their problems, as examples.
NAMES = (
    "fine_tuning several_limits suite search ablation decisions objectives honesty confidence "
    "feasibility repair_cost step_cost portfolio_speed psd_step convergence paper endurance"
)

if __name__ == "__main__":
    if "--quick" not in sys.argv:
        raise SystemExit(f"Pass --quick, or run one in full as python -m benchmarks.NAME: {NAMES}")
    for name in NAMES.split():
        print(f"\n# {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").main()
