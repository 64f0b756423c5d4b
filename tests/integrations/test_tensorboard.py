import re
import subprocess
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch.utils.tensorboard import SummaryWriter

from tests.helpers import build, network, people, problem, scalar, take_step, train
from torchcsa import CSAOptimizer
from torchcsa.integrations.tensorboard import TensorBoardLogger

NAME = "gap (a+b)"


def test_the_event_files_hold_the_run(switch, tmp_path):
    x, seen = scalar(), {}
    opt = CSAOptimizer([x], lr=0.05, switch=switch, tolerance=0.25)
    with TensorBoardLogger(opt, tmp_path, every=20):
        for k in range(1, 106):
            seen[k] = x.item()
            take_step(opt, -x, {NAME: x - 1, "slack": x - 9})
    multiplier = opt.report().constraints[NAME].multiplier
    take_step(opt, -x, {NAME: x - 1, "slack": x - 9})

    events = EventAccumulator(str(tmp_path)).Reload()

    def logged(tag):
        return {event.step: event.value for event in events.Scalars(tag)}

    steps = [20, 40, 60, 80, 100, 105]
    assert logged("objective") == pytest.approx({k: -seen[k] for k in steps}, abs=1e-6)
    assert logged(f"constraints/{NAME}/value") == pytest.approx(
        {k: seen[k] - 1 for k in steps}, abs=1e-6
    )
    assert logged(f"constraints/{NAME}/threshold") == dict.fromkeys(steps, 0.25)
    assert logged("step_size") == pytest.approx(dict.fromkeys(steps, 0.05))
    assert logged(f"constraints/{NAME}/limit") == dict.fromkeys(steps, 0.0)
    assert logged("constraints/slack/quantity") == logged("constraints/slack/estimate")
    if switch != "sampled":
        assert logged(f"constraints/{NAME}/multiplier")[105] == pytest.approx(multiplier) != 0
    share = logged(f"share/constraints/{NAME}")[105]
    assert share > 0.3 and logged("share/objective")[105] == pytest.approx(1 - share)

    config = events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    chart, _ = (c for c in Layout.FromString(config).category[0].chart if NAME in c.title)
    (pattern,) = chart.multiline.tag
    drawn = {tag for tag in events.Tags()["scalars"] if re.match(pattern, tag)}
    assert drawn == {f"constraints/{NAME}/quantity", f"constraints/{NAME}/limit"}


@pytest.mark.slow
def test_a_converged_run_lies_at_its_limit_and_its_check_is_logged(tmp_path):
    model = network()
    opt = build("csa", "tracked", model)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 800)
    with TensorBoardLogger(opt, tmp_path):
        for k in range(800):
            # Enough rows that the estimate's own noise is well under the slack.
            train(model, opt, [k], rows=2048)
            schedule.step()
        report = opt.finish(model, lambda: problem(model, people(4000, 999))[1])
    events, tag = EventAccumulator(str(tmp_path)).Reload(), "constraints/demographic_parity/"

    def late(name):
        return torch.tensor([event.value for event in events.Scalars(name)][-30:])

    assert (late(tag + "quantity") <= late(tag + "limit") + 0.01).all()
    assert late("objective_smoothed").std() < late("objective").std() / 2
    assert late(tag + "measured").tolist() == pytest.approx(
        [report.constraints["demographic_parity"].quantity]
    )
    assert late("all_constraints_verified").tolist() == [1]


def test_a_writer_is_left_open(tmp_path):
    x, writer = scalar(), SummaryWriter(tmp_path)
    opt = CSAOptimizer([x], lr=0.05)
    with TensorBoardLogger(opt, writer, every=1):
        take_step(opt, -x, x - 1)
    assert writer.file_writer is not None
    assert len(EventAccumulator(str(tmp_path)).Reload().Scalars("objective")) == 1
    with pytest.raises(TypeError, match="Wrap it"):
        TensorBoardLogger(torch.optim.Adam([x]), writer)


@pytest.mark.slow
def test_integrations_are_imported_only_on_use():
    heavy = {"tensorboard", "lightning", "transformers", "pandas", "scipy"}
    code = f"import sys, torchcsa; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_each_held_out_bound_is_drawn_beside_its_limit(tmp_path):
    model, rows, bounds = network(), people(2000, 999), {}
    opt, tag = build("csa", "soft", model), "constraints/demographic_parity"
    with TensorBoardLogger(opt, tmp_path):
        for first in (0, 20):
            train(model, opt, range(first, first + 20))
            (item,) = opt.calibrate(model, lambda: problem(model, rows)).constraints.values()
            bounds[first + 20] = item.quantity + item.margin
    events = EventAccumulator(str(tmp_path)).Reload()
    assert {own.step: own.value for own in events.Scalars(f"{tag}/bound")} == pytest.approx(bounds)
    config = events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    (pattern,) = Layout.FromString(config).category[0].chart[1].multiline.tag
    assert re.match(pattern, f"{tag}/bound") and re.match(pattern, f"{tag}/limit")
