"""Measure the benchmarks, and write their tables into the pages under docs/benchmarks/.

Finished runs are cached for each commit, so the same command resumes after an interruption.
"""

import argparse
import importlib
from pathlib import Path

import torch

from benchmarks.common import pages
from benchmarks.common.runner import ROOT, Runner, code_commit

# Each topic is a package whose `report.measure` yields the blocks of the page of the same name.
TOPICS = (
    "several_limits",
    "fine_tuning",
    "problems",
    "decisions",
    "verdicts",
    "repairs",
    "new_rows",
    "language_model",
    "portfolios",
    "paper",
    "step_cost",
)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("topics", nargs="*", metavar="TOPIC", help=f"default: all of {', '.join(TOPICS)}")
    add("--data", type=Path, default=Path("data"), help="folder of the UCI tables")
    add("--quick", action="store_true", help="a smoke test, which needs no data and writes nothing")
    add("--workers", type=int, default=2, help="processes; timings always use one")
    add("--cache", type=Path, default=ROOT / "runs/benchmarks", help="folder for finished runs")
    add("--docs", type=Path, default=ROOT / "docs", help="folder of the pages to write")
    add("--device", type=torch.device, default="cpu", help="step_cost: where the models run")
    add("--against", type=Path, metavar="DIR", help="a release to compare with, where a page does")
    args = parser.parse_args()
    if unknown := sorted(set(args.topics) - set(TOPICS)):
        parser.error(f"unknown topic {', '.join(unknown)}; choose from {', '.join(TOPICS)}")
    if args.against and not (args.against / "torchcsa").is_dir():
        parser.error(f"{args.against} is not a checkout: it has no folder named torchcsa")
    return args


def main() -> None:
    args = parse_arguments()
    torch.set_num_threads(1)
    commit = "" if args.quick else code_commit()
    for topic in args.topics or TOPICS:
        print(f"\n# {topic}", flush=True)
        runner = Runner(
            data=None if args.quick else args.data,
            cache=None if args.quick else args.cache / commit / f"{topic}.jsonl",
            workers=1 if args.quick else args.workers,
            device=args.device,
            against=args.against,
        )
        blocks = []
        for block in importlib.import_module(f"benchmarks.{topic}.report").measure(runner):
            print(f"\n## {block.name}\n\n{block}", flush=True)
            blocks.append(block)
        # The pages describe a CPU, so figures from another device are only printed.
        if not args.quick and (topic != "step_cost" or args.device.type == "cpu"):
            pages.publish(args.docs, topic, blocks)
            pages.stamp(args.docs, topic, commit, runner.cpu_seconds)


if __name__ == "__main__":
    main()
