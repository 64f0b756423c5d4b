"""Random sequences of calls keep the contracts of docs/feasibility.md.

Two runs get the same calls. Only the first is also saved, loaded and given calls that fail, so the
runs stay equal only if a resumed run equals an unbroken one, and a failed call changes nothing.
The reference is a few plain tensors, which say what the model and the solution must hold.
"""

import copy
import io
import itertools
import warnings
from contextlib import suppress

import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from torch import nn

from tests.helpers import flat, people, problem, same, snapshot, take_step
from torchcsa import CSAOptimizer, CSPAOptimizer, NoFeasibleIterateError

ROWS, GAP = people(120, 999), 0.1
KEPT = torch.arange(24).view(6, 4) % 3 > 0
OPTIMIZERS = {
    "soft": lambda model: CSAOptimizer(torch.optim.Adam(model.parameters(), 0.05)),
    "tracked": lambda model: CSAOptimizer(model.parameters(), 0.3),
    "from step 1": lambda model: CSAOptimizer(model.parameters(), 0.3, average_from=1),
    "CSPA": lambda model: CSPAOptimizer(model[0].parameters(), model[2].parameters(), 0.3, seed=0),
}


class Interruption(BaseException):
    pass


def new_model(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 1))


def through_a_file(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def true_gap(weights):
    """The gap of a fresh model with these weights, without torchcsa."""
    model, (x, _, group) = new_model(), ROWS
    nn.utils.vector_to_parameters(weights, model.parameters())
    decisions = (model(x) > 0).double()
    return (decisions[group == 0].mean() - decisions[group == 1].mean()).abs()


def change_one_bit(model):
    bias = model[2].bias.data
    bias.copy_(bias.nextafter(bias + 1))


def rebind(model):
    model[0].bias.data = model[0].bias.detach() * 0.9


WRITES = {
    "mask": lambda model: model[0].weight.data.mul_(KEPT),
    "one bit": change_one_bit,
    "rebind": rebind,
    "swap rows": lambda model: model[0].weight.data.copy_(model[0].weight.data.flip(0)),
    "load": lambda model: model.load_state_dict(new_model(1).state_dict()),
    "reload": lambda model: model.load_state_dict(copy.deepcopy(model.state_dict())),
}


class Contracts(RuleBasedStateMachine):
    """Attributes:
    training: The weights that training must go on from.
    solution: The weights that the solution must be; None while it is an average.
    since_write: The weights that an average may mix: all since the user's last write.
    """

    @initialize(name=st.sampled_from(list(OPTIMIZERS)))
    def start(self, name):
        self.make, self.batch, self.is_swapped = OPTIMIZERS[name], itertools.count(), False
        self.runs = [(model, self.make(model)) for model in (new_model(), new_model())]
        self.since_write = [flat(self.runs[0][0])]
        self.steps(6, is_masked=False)

    def on_both(self, action):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [action(*run) for run in self.runs][0]

    def weights(self):
        return flat(self.runs[0][0])

    @rule(count=st.integers(1, 4), is_masked=st.booleans())
    def steps(self, count, is_masked):
        if self.is_swapped:
            self.train()
        for _ in range(count):
            rows = people(32, next(self.batch))
            self.on_both(lambda model, opt, r=rows: take_step(opt, *problem(model, r, GAP)))
            self.training, self.solution = self.weights(), None
            self.since_write.append(self.training)
            if is_masked:
                self.write("mask")

    @precondition(lambda self: not self.is_swapped)
    @rule()
    def interrupt_a_step(self):
        def interrupt(*_):
            raise Interruption

        def step(model, opt):
            hooks = [inner.register_step_post_hook(interrupt) for inner in opt._run.inner]
            with pytest.raises(Interruption):
                take_step(opt, *problem(model, people(32), GAP))
            for hook in hooks:
                hook.remove()

        self.on_both(step)
        self.training, self.solution = self.weights(), None
        self.since_write.append(self.training)
        assert not self.runs[0][1]._run.solution.with_writes_noticed().is_user_written

    @rule(name=st.sampled_from(list(WRITES)))
    def write(self, name):
        before = self.weights()
        self.on_both(lambda model, _: WRITES[name](model))
        if not torch.equal(self.weights(), before):
            self.training = self.solution = self.weights()
            self.since_write = [self.training]

    @rule()
    def eval(self):
        self.on_both(lambda _, opt: opt.eval())
        self.is_swapped = True

    @rule()
    def train(self):
        self.on_both(lambda _, opt: opt.train())
        self.is_swapped = False

    @rule(write=st.sampled_from([None, "one bit"]))
    def solution_block(self, write):
        inside = []

        def block(model, opt):
            with suppress(NoFeasibleIterateError), opt.solution():
                self.check_solution(flat(model))
                if write:
                    WRITES[write](model)
                    inside.append(flat(model))

        self.on_both(block)
        if inside:
            self.training = self.solution = inside[0]
            self.since_write = [self.training]

    @rule()
    def verify(self):
        report = self.on_both(lambda m, opt: opt.verify(lambda: problem(m, ROWS, GAP)))
        assert report.holds == (true_gap(self.present_solution()) <= GAP)

    @rule(has_module=st.booleans(), fails_at=st.sampled_from([None, None, 1, 3, 8]))
    def repair(self, has_module, fails_at):
        def call(model, opt, fails_at=None):
            calls = itertools.count(1)

            def evaluate():
                if next(calls) == fails_at:
                    raise Interruption
                return problem(model, ROWS, GAP)[1]

            return opt.finish(model, evaluate) if has_module else opt.make_feasible(evaluate)

        start, before = self.present_solution(), snapshot(self.runs[0][1])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                report = call(*self.runs[0], fails_at)
            except (Interruption, NoFeasibleIterateError):
                assert same(snapshot(self.runs[0][1]), before)
                return
            call(*self.runs[1])
        self.solution, self.is_swapped = self.weights(), True
        self.since_write.append(self.solution)
        assert report.holds and true_gap(self.solution) <= GAP
        assert not self.solution[start == 0].any()
        assert true_gap(start) > GAP or torch.equal(self.solution, start)

    @precondition(lambda self: not self.is_swapped)
    @rule()
    def bad_step(self):
        model, opt = self.runs[0]
        loss, parity = problem(model, people(32), GAP)
        opt.zero_grad()
        opt.select(loss, parity)
        loss.backward()
        with pytest.raises(RuntimeError, match="backward"):
            opt.step()

    @rule(model_first=st.booleans(), is_fresh=st.booleans())
    def save_and_load(self, model_first, is_fresh):
        states = through_a_file([part.state_dict() for part in self.runs[0]])
        weights = self.weights()
        if is_fresh:
            self.runs[0] = (model := new_model(2)), self.make(model)
        else:
            self.runs[0][1].eval()
            WRITES["load"](self.runs[0][0])
        for part, state in list(zip(self.runs[0], states, strict=True))[:: 2 * model_first - 1]:
            part.load_state_dict(state)
        assert torch.equal(self.weights(), weights)

    def present_solution(self):
        model, opt = copy.deepcopy(self.runs[0])
        opt.eval()
        return flat(model)

    def check_solution(self, weights):
        if self.solution is not None:
            assert torch.equal(weights, self.solution)
        low, high = torch.stack(self.since_write).aminmax(dim=0)
        torch.testing.assert_close(weights, weights.clamp(low, high))

    @invariant()
    def the_model_holds_the_right_weights(self):
        if self.is_swapped:
            self.check_solution(self.weights())
        else:
            assert torch.equal(self.weights(), self.training)
        assert same(*(snapshot(opt) for _, opt in self.runs))
        assert not self.runs[0][1].report().holds

    def teardown(self):
        if hasattr(self, "runs"):
            self.check_solution(self.present_solution())


TestContracts = Contracts.TestCase
TestContracts.settings = settings(max_examples=30, stateful_step_count=20)
