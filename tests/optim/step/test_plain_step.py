"""A plain run enters no optional feature, and makes few calls."""

import sys
from collections import Counter
from pathlib import Path

import pytest

import torchcsa
from tests.helpers import build, network, train

PACKAGE = str(Path(torchcsa.__file__).parent)
OPTIONS = "_accumulation _uneven _ranks _join _clipping _functions _projection stacked"


@pytest.mark.parametrize("rule", ["tracked", "soft"])
def test_a_plain_step_makes_at_most_80_calls_and_none_in_an_optional_feature(rule):
    model, calls, outside_probes = network(), Counter(), set()
    opt = build("csa", rule, model)
    train(model, opt, range(300))

    def count(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(PACKAGE):
            in_step[Path(frame.f_code.co_filename).stem] += 1

    plans = []
    opt.register_step_pre_hook(lambda *_: plans.append(opt._run.accumulation.records[0].plan))
    for k in range(300, 500):
        in_step = Counter()
        sys.setprofile(count)
        try:
            train(model, opt, [k])
        finally:
            sys.setprofile(None)
        calls += in_step
        # A probe looks for clipping.
        outside_probes.update(() if plans[-1].is_probe else in_step)
    assert "pid" in outside_probes and outside_probes.isdisjoint(OPTIONS.split())
    assert calls.total() <= 80 * 200
