"""Two ranks that hold different rows, against one process."""

import contextlib
import itertools
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.algorithms import Join
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from tests.helpers import (
    build,
    loss_of,
    network,
    people,
    problem,
    same,
    scalar,
    take_step,
    took_both_branches,
)
from torchcsa import Constraint, CSAOptimizer, CSPAOptimizer, two_phase_cspa
from torchcsa.constraints import at_most, demographic_parity, equal_to, mean_gap
from torchcsa.domains import Box, L2Ball

DOUBLE = torch.float64


def joint_batch(k):
    """Sorted by group, so that each rank lacks one. A fourth group turns up late, on one rank."""
    x, y, group = people(64, k, groups=3, dtype=DOUBLE)
    group[:4] += 3 * (k >= 10) * (group[:4] == 0)
    return [column[group.argsort(stable=True)] for column in (x, y, group)]


def own_part(batch):
    return [column.chunk(2)[dist.get_rank()] for column in batch]


def weights(model, opt):
    both = []
    for swap in (opt.eval, opt.train):
        swap()
        both += [getattr(p, "full_tensor", p.detach)().clone() for p in model.parameters()]
    return torch.cat([tensor.detach().flatten() for tensor in both])


def on_one_process(kind, switch, steps, make_problem=problem, prepare=lambda opt: None):
    model = network(DOUBLE)
    opt = build(kind, switch, model, process_group=False)
    prepare(opt)
    for k in range(steps):
        take_step(opt, *make_problem(model, joint_batch(k)))
    assert took_both_branches(opt)
    return model, opt


def assert_equal_runs(first, second):
    torch.testing.assert_close(weights(*first), weights(*second), atol=1e-8, rtol=0)


def ddp_equals_one_process(kind, switch, folder):
    model = DistributedDataParallel(network(DOUBLE))
    opt = build(kind, switch, model.module)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        for k in range(40):
            all_reduce.reset_mock()
            take_step(opt, *problem(model, own_part(joint_batch(k))))
            assert all_reduce.call_count == (k > 0)
        assert all_reduce.call_args.args[0].numel() < 30
    reference = on_one_process(kind, switch, 40)
    assert_equal_runs((model, opt), reference)

    x, _, group = batch = people(500, 999, 4, DOUBLE)
    (pooled,) = opt.verify(lambda: problem(model, own_part(batch))[1]).constraints.values()
    (whole,) = reference[1].verify(lambda: problem(reference[0], batch)[1]).constraints.values()
    assert (pooled.verdict, pooled.groups) == (whole.verdict, pytest.approx(whole.groups))
    reference[1].make_feasible(lambda: demographic_parity(reference[0](x), group, 0.05))
    opt.make_feasible(lambda: problem(model, own_part(batch), 0.05)[1])
    assert_equal_runs((model, opt), reference)


def constraint_on_one_layer(kind, switch, folder):
    def make_problem(model, batch):
        first = getattr(model, "module", model)[0]
        return lambda: loss_of(model(batch[0]), batch[1]), first.weight.square().sum() - 2

    model = DistributedDataParallel(network(DOUBLE))
    opt = build(kind, switch, model.module)
    for k in range(40):
        take_step(opt, *make_problem(model, own_part(joint_batch(k))))
    assert_equal_runs((model, opt), on_one_process(kind, switch, 40, make_problem))


def no_sync(kind, switch, folder):
    model = DistributedDataParallel(network(DOUBLE))
    opt = build(kind, switch, model.module)
    refused = pytest.raises(RuntimeError, match="accumulation")
    with refused if switch == "sampled" else contextlib.nullcontext():
        for k in range(30):
            first, second = zip(*(c.chunk(2) for c in own_part(joint_batch(k))), strict=True)
            opt.zero_grad()
            with model.no_sync():
                (opt.select(*problem(model, first)) / 2).backward()
            (opt.select(*problem(model, second)) / 2).backward()
            opt.step()
        assert_equal_runs((model, opt), on_one_process(kind, switch, 30))


def ranks_of_unequal_size(kind, switch, folder):
    model = DistributedDataParallel(network(DOUBLE))
    opt = build(kind, switch, model.module)
    for k in range(30):
        part = [column.tensor_split([5 + k])[dist.get_rank()] for column in joint_batch(k)]
        loss, parity = problem(model, part)
        take_step(opt, loss * len(part[0]) / 32, parity)
    assert_equal_runs((model, opt), on_one_process(kind, switch, 30))


def a_backend_for_devices_gets_no_host_data(kind, switch, folder):
    """The default group claims to be NCCL, which would use GPU 0 for the objects of every rank."""
    model = DistributedDataParallel(network(DOUBLE))
    opt = build(kind, switch, model.module)
    with (
        mock.patch.object(
            dist, "get_backend", lambda g: "nccl" if g is dist.group.WORLD else "gloo"
        ),
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce,
        mock.patch.object(dist, "all_gather_object", wraps=dist.all_gather_object) as all_gather,
    ):
        for k in range(20):
            take_step(opt, *problem(model, own_part(joint_batch(k))))
    for collective in (all_reduce, all_gather):
        groups = {call.kwargs["group"] for call in collective.call_args_list}
        assert len(groups) == 1 and dist.group.WORLD not in groups
    assert_equal_runs((model, opt), on_one_process(kind, switch, 20))


def nan_on_one_rank(kind, switch, folder):
    model = DistributedDataParallel(network(DOUBLE))
    opt = build(kind, switch, model.module, process_group=dist.new_group([0, 1]))
    for k in range(30):
        if k == 15:
            loss, parity = problem(model, own_part(joint_batch(k)))
            take_step(opt, loss + (torch.nan if dist.get_rank() else 0), parity)
        take_step(opt, *problem(model, own_part(joint_batch(k))))
    assert_equal_runs((model, opt), on_one_process(kind, switch, 30))


def ranks_that_disagree(kind, switch, folder):
    model = network(DOUBLE)
    opt = build(kind, switch, model)
    loss, _ = problem(model, joint_batch(0))
    with pytest.raises(ValueError, match="on every rank"):
        take_step(opt, loss, model[0].bias[: 2 + dist.get_rank()])


def equalities_rows_and_gaps(kind, switch, folder):
    def run(model, part, **options):
        opt = build(kind, switch, getattr(model, "module", model), **options)
        for k in range(40):
            x, y, _, index = part([*people(16, k, dtype=DOUBLE), torch.arange(k, k + 16) % 24])
            logits = model(x).flatten()
            limits = {"rows": Constraint(logits - 0.3, index=index, size=24)}
            limits |= {} if k % 3 else {"mean": equal_to(logits, -0.4)}
            take_step(opt, loss_of(logits, y), limits)
        return model, opt

    ours = run(DistributedDataParallel(network(DOUBLE)), own_part)
    reference = run(network(DOUBLE), list, process_group=False)
    assert_equal_runs(ours, reference)
    torch.testing.assert_close(ours[1].multipliers(), reference[1].multipliers())
    assert all(own.any() for own in ours[1].multipliers().values())


def a_name_on_one_rank(kind, switch, folder):
    model = DistributedDataParallel(nn.Linear(1, 1, bias=False).double())
    opt, one = CSAOptimizer(model.parameters(), 0.02, switch=switch), torch.ones(1, dtype=DOUBLE)
    for _ in range(400):
        x = model(one).sum()
        take_step(opt, (x - 3) ** 2, {"cap": x - 1} if dist.get_rank() else None)
    assert weights(model, opt)[0].item() == pytest.approx(1, abs=0.05)


def the_ranks_agree_on_the_default_rule(kind, switch, folder):
    """Only rank 1 passes a constraint, and in the second run only that rank passes a function."""
    for rule in ("soft", "tracked"):
        model = DistributedDataParallel(network(DOUBLE))
        opt = build(kind, switch, model.module)
        for k in range(20):
            loss, parity = problem(model, own_part(joint_batch(k)))
            objective = (lambda loss=loss: loss) if dist.get_rank() and rule == "tracked" else loss
            take_step(opt, objective, parity if dist.get_rank() else None)
        assert opt.report().switch == rule
        both = [None, None]
        dist.all_gather_object(both, weights(model, opt))
        assert torch.equal(*both)


def clipping_is_measured_as_on_one_process(kind, switch, folder):
    def multipliers(model, part, **options):
        opt = build(kind, switch, model, **options)
        for k in range(40):
            opt.zero_grad()
            opt.select(*problem(model, part(joint_batch(k)))).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.05)
            opt.step()
        assert opt._run.clipping.correction > 1.5
        return opt.multipliers()

    reference = multipliers(network(DOUBLE), list, process_group=False)
    sharded = fully_shard(network(DOUBLE), mesh=init_device_mesh("cpu", (2,)))
    for model in (DistributedDataParallel(network(DOUBLE)), sharded):
        torch.testing.assert_close(multipliers(model, own_part), reference)


class LowRank(nn.Module):
    """As in LoRA, the first factor's gradient starts at exactly zero."""

    def __init__(self):
        super().__init__()
        self.base = network(DOUBLE).requires_grad_(False)
        self.down, self.up = (nn.Linear(*shape, False, dtype=DOUBLE) for shape in ((4, 2), (2, 1)))
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.base(x) + self.up(self.down(x))


def low_rank_adapters(kind, switch, folder):
    def run(model, part, **options):
        opt = build(kind, switch, model, **options)
        for k in range(30):
            take_step(opt, *problem(model, part(joint_batch(k))))
        return model, opt

    ours = run(DistributedDataParallel(LowRank()), own_part)
    assert_equal_runs(ours, run(LowRank(), list, process_group=False))


def uneven_inputs(kind, switch, folder):
    """Against one process that sees the joint batch, and then the longer rank's alone."""
    model, alone = DistributedDataParallel(network(DOUBLE)), network(DOUBLE)
    opt, reference = build(kind, switch, model), build(kind, switch, alone, process_group=False)
    for longer in range(2):
        with Join([model, opt], divide_by_initial_world_size=False):
            for k in range(15 + 6 * (dist.get_rank() == longer)):
                take_step(opt, *problem(model, own_part(people(64, k, dtype=DOUBLE))))
        for k in range(21):
            batch = people(64, k, dtype=DOUBLE)
            batch = batch if k < 15 else [column.chunk(2)[longer] for column in batch]
            take_step(reference, *problem(alone, batch))
    assert opt.report().steps == 42 and took_both_branches(opt)
    assert_equal_runs((model, opt), (alone, reference))


def two_phase_pools_its_scores(kind, switch, folder):
    x, y = scalar(0.5), scalar()
    result = two_phase_cspa(
        lambda run: CSPAOptimizer([x], [y], 0.0, seed=run),
        lambda: (y + dist.get_rank(), x - 1 - dist.get_rank()),
        rounds=1,
        steps=8,
        samples=2,
    )
    assert result.chosen[1:] == (-1.0, 0.5)


def lightning_exports_all_of_a_sharded_model(kind, switch, folder):
    import lightning
    from lightning.pytorch.strategies import ModelParallelStrategy

    from torchcsa.integrations.lightning import SolutionCallback

    class Module(lightning.LightningModule):
        def configure_model(self):
            self.model = fully_shard(network(DOUBLE), mesh=self.device_mesh["data_parallel"])

        def training_step(self, batch):
            return self.optimizers().select(*problem(self.model, batch, 0.5))

        def configure_optimizers(self):
            return build(kind, switch, self.model)

    folder.mkdir(exist_ok=True)
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing"], False)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=2,
        strategy=ModelParallelStrategy(2, 1),
        max_epochs=1,
        callbacks=[SolutionCallback(folder / "solution.pt")],
        **quiet,
    )
    module = Module()
    trainer.fit(module, iter([own_part(people(64, k, dtype=DOUBLE)) for k in range(10)]))
    expected = {name: tensor.full_tensor() for name, tensor in module.state_dict().items()}
    dist.barrier()
    assert same(torch.load(folder / "solution.pt"), expected)


def calibrates_as_one_process(kind, switch, folder):
    rows, runs = people(4000, 999, 4, DOUBLE), []
    for part, wrap in ((list, None), (own_part, DistributedDataParallel)):
        model = wrap(network(DOUBLE)) if wrap else network(DOUBLE)
        opt = build(kind, switch, model, process_group=None if wrap else False)
        for k in range(40):
            take_step(opt, *problem(model, part(joint_batch(k))))
            if k % 10 == 9:
                opt.calibrate(model, lambda m=model, own=part: problem(m, own(rows)))
        assert opt._run.estimators["demographic_parity"].shifts.any()
        runs.append((model, opt))
    assert_equal_runs(*runs)


def repairs_from_sketches(kind, switch, folder):
    """Several limits and a loss take several backward passes through each batch's graph."""
    rows = people(600, 999, 3, DOUBLE)
    mesh = init_device_mesh("cpu", (2,))
    found = []
    for wrap in (None, DistributedDataParallel, lambda own: fully_shard(own, mesh=mesh)):
        model = wrap(network(DOUBLE)) if wrap else network(DOUBLE)
        opt = build(kind, switch, model, process_group=None if wrap else False)

        own = own_part(rows) if wrap else rows

        def evaluate(model=model, own=own):
            for x, y, group in zip(*(column.chunk(2) for column in own), strict=True):
                z = model(x)
                yield (
                    loss_of(z, y),
                    {"gap": mean_gap(z, group, 0.01), "mean": at_most(z, -1)},
                    len(x),
                )

        with mock.patch("torchcsa.repair.point.MOST_STORED", 0):
            found.append(opt.finish(model, evaluate).objective)
    assert found[1:] == pytest.approx([found[0]] * 2, rel=1e-3)


def fsdp_with_domains_and_a_checkpoint(kind, switch, folder):
    def add_domains(opt):
        opt.param_groups[-1]["domain"] = Box(-0.6, 0.6)
        opt.param_groups[0]["domain"] = L2Ball(1.7)

    def fresh():
        model, mesh = network(DOUBLE), init_device_mesh("cpu", (2,))
        fully_shard(model[0], mesh=mesh)
        opt = build(kind, switch, fully_shard(model, mesh=mesh))
        add_domains(opt)
        state = dict(zip(("model", "optim"), get_state_dict(model, opt), strict=True))
        return model, opt, state

    model, opt, _ = fresh()
    for k in range(40):
        if k in (15, 25):
            opt.zero_grad()
            if k == 25:
                opt.eval()
            saved = dict(zip(("model", "optim"), get_state_dict(model, opt), strict=True))
            dcp.save(saved, checkpoint_id=folder / str(k))
            model, opt, state = fresh()
            dcp.load(state, checkpoint_id=folder / str(k))
            set_state_dict(
                model, opt, model_state_dict=state["model"], optim_state_dict=state["optim"]
            )
            opt.train()
        if k == 30:
            opt.eval()
            with torch.no_grad():
                model(joint_batch(0)[0])
            opt.train()
        take_step(opt, *problem(model, own_part(joint_batch(k))))
    reference = on_one_process(kind, switch, 40, prepare=add_domains)
    assert_equal_runs((model, opt), reference)
    assert opt.state_dict()["state"][0]["csa_output"].to_local().shape == (4, 4)

    batch = people(500, 999, 4, DOUBLE)
    reference[1].make_feasible(lambda: problem(reference[0], batch, 0.05)[1])
    opt.make_feasible(lambda: problem(model, own_part(batch), 0.05)[1])
    assert_equal_runs((model, opt), reference)


EVERY = list(itertools.product(["csa", "cspa"], ["tracked", "soft", "sampled"]))
CSA = [("csa", "tracked"), ("csa", "soft")]
SCENARIOS = {
    ddp_equals_one_process: EVERY,
    constraint_on_one_layer: EVERY,
    no_sync: EVERY,
    ranks_of_unequal_size: CSA,
    a_backend_for_devices_gets_no_host_data: CSA[:1],
    nan_on_one_rank: EVERY,
    ranks_that_disagree: EVERY,
    equalities_rows_and_gaps: CSA,
    a_name_on_one_rank: CSA,
    the_ranks_agree_on_the_default_rule: [("csa", "auto")],
    clipping_is_measured_as_on_one_process: CSA[:1],
    low_rank_adapters: CSA,
    uneven_inputs: CSA,
    two_phase_pools_its_scores: [("cspa", "tracked")],
    fsdp_with_domains_and_a_checkpoint: EVERY,
    repairs_from_sketches: CSA[:1],
    calibrates_as_one_process: CSA,
    lightning_exports_all_of_a_sharded_model: CSA[:1],
}
