"""A plain run enters no optional layer, and makes few calls."""

import sys
from collections import Counter
from pathlib import Path

import pytest

import torchcsa
from tests.helpers import build, network, train

PACKAGE = str(Path(torchcsa.__file__).parent)
LAYERS = "_accumulation _uneven _ranks _join _functions _deferred _projection _normal_cone stacked"


@pytest.mark.parametrize("rule", ["tracked", "soft"])
def test_a_plain_step_makes_at_most_80_calls_and_none_in_a_layer(rule):
    model, calls = network(), Counter()
    opt = build("csa", rule, model)
    train(model, opt, range(300))

    def count(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(PACKAGE):
            calls[Path(frame.f_code.co_filename).stem] += 1

    sys.setprofile(count)
    try:
        train(model, opt, range(300, 500))
    finally:
        sys.setprofile(None)
    assert calls["pid"] and calls.keys().isdisjoint(LAYERS.split())
    assert calls.total() <= 80 * 200
