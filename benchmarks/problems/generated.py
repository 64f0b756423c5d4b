"""Families of small convex problems. Each seed draws a fresh instance, and CVXPY gives its optimum.

A family is written once, over `ops`, which is either CVXPY or the same few functions in torch.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import cvxpy
import torch
from torch import Tensor

from benchmarks.problems.classical import with_noise
from benchmarks.problems.problem import Batch, Instance, Problem, exact, variables
from torchcsa import Constraint

SIZE = 8
# The cost, the inequalities, and the equalities if there are any.
Program = Callable[[Any, Any], tuple[Any, ...]]
_CVXPY = SimpleNamespace(
    data=Tensor.numpy,
    squares=cvxpy.sum_squares,
    norm=cvxpy.norm,
    stack=cvxpy.hstack,
    log_sum_exp=cvxpy.log_sum_exp,
)
_TORCH = SimpleNamespace(
    data=lambda tensor: tensor,
    squares=lambda x: (x * x).sum(),
    norm=lambda x: (x * x).sum().sqrt(),
    stack=lambda parts: torch.cat([part.reshape(-1) for part in parts]),
    log_sum_exp=lambda x: x.logsumexp(0),
)


def _affine(rows: int, columns: int = SIZE, offset: float = 1.0) -> Callable[[Any, Any], Any]:
    matrix, shift = torch.randn(rows, columns).double() / columns**0.5, torch.randn(rows).double()
    return lambda ops, x: ops.data(matrix) @ x[:columns] + ops.data(offset * shift)


def quadratic() -> Program:
    fit, limits, ties = _affine(16), _affine(4), _affine(2)
    return lambda ops, x: (ops.squares(fit(ops, x)) / 8, limits(ops, x), ties(ops, x))


def ellipsoids() -> Program:
    slope, shapes = _affine(1), [_affine(8, offset=0.2) for _ in range(3)]
    return lambda ops, x: (
        slope(ops, x)[0],
        ops.stack([ops.squares(shape(ops, x)) - 1 for shape in shapes]),
    )


def minimax() -> Program:
    """The least bound, which is the last variable, on four quadratics."""
    parts = [_affine(4, SIZE - 1) for _ in range(4)]
    return lambda ops, x: (x[-1], ops.stack([ops.squares(p(ops, x)) / 4 - x[-1] for p in parts]))


def polytope() -> Program:
    fit, faces = _affine(16, offset=2.0), _affine(30, offset=0.0)
    return lambda ops, x: (ops.squares(fit(ops, x)) / 16, faces(ops, x) - 0.3)


def chebyshev() -> Program:
    """The fit with the least worst error."""
    errors = _affine(12, SIZE - 1)
    return lambda ops, x: (x[-1], ops.stack([errors(ops, x) - x[-1], -errors(ops, x) - x[-1]]))


def geometric() -> Program:
    cost, limits = _affine(12), [_affine(3, offset=0.3) for _ in range(3)]
    return lambda ops, x: (
        ops.log_sum_exp(cost(ops, x)) + ops.squares(x) / 10,
        ops.stack([ops.log_sum_exp(limit(ops, x)) - 0.8 for limit in limits]),
    )


def cones() -> Program:
    fit, tie, pairs = _affine(16), _affine(1), [(_affine(3), _affine(1, offset=0.0)) for _ in "ab"]
    return lambda ops, x: (
        ops.squares(fit(ops, x)) / 8,
        ops.stack([ops.norm(a(ops, x)) - b(ops, x) - 0.5 for a, b in pairs]),
        tie(ops, x),
    )


def enclosure() -> Program:
    """The smallest ball, whose radius is the last variable, around six points."""
    points = torch.randn(6, SIZE - 1).double() / 2
    return lambda ops, x: (
        x[-1],
        ops.stack([ops.norm(x[:-1] - ops.data(p)) - x[-1] for p in points]),
    )


def allocation() -> Program:
    """The most gain from shares that are not negative and add up to 2, within a risk."""
    gain, risk, ones = _affine(1), _affine(12, offset=0.0), torch.ones(1, SIZE).double()
    return lambda ops, x: (
        gain(ops, x)[0],
        ops.stack([ops.squares(risk(ops, x)) - 1, -x]),
        ops.data(ones) @ x - 2,
    )


def recovery() -> Program:
    """The point nearest a guess that fits some data within a residual, and has a soft maximum."""
    guess, data, scores = _affine(8), _affine(5), _affine(6, offset=0.3)
    return lambda ops, x: (
        ops.squares(guess(ops, x)) / 8 + ops.squares(x) / 16,
        ops.stack([ops.norm(data(ops, x)) - 0.7, ops.log_sum_exp(scores(ops, x)) - 1.6]),
    )


def tube() -> Program:
    """The shortest point whose errors all lie within a band."""
    errors = _affine(10, offset=0.7)
    return lambda ops, x: (
        ops.squares(x) / 4,
        ops.stack([errors(ops, x) - 0.4, -errors(ops, x) - 0.4]),
    )


def depot() -> Program:
    """The point with the least mean distance to five others, on a plane and behind three walls."""
    points, walls, plane = torch.randn(5, SIZE).double(), _affine(3), _affine(1)
    return lambda ops, x: (
        sum(ops.norm(x - ops.data(point)) for point in points) / 5,
        walls(ops, x),
        plane(ops, x),
    )


def scenarios() -> Program:
    """The least bound, which is the last variable, on three soft maxima, within a ball."""
    parts = [_affine(5, SIZE - 1) for _ in range(3)]
    return lambda ops, x: (
        x[-1],
        ops.stack([*(ops.log_sum_exp(p(ops, x)) - x[-1] for p in parts), ops.squares(x[:-1]) - 2]),
    )


def margin() -> Program:
    """The widest margin, which is the last variable, of a unit vector on nine points."""
    points = (torch.randn(9, SIZE - 1) / 2 + torch.randn(SIZE - 1) / 2).double()
    return lambda ops, x: (
        -x[-1],
        ops.stack([x[-1] - ops.data(points) @ x[:-1], ops.squares(x[:-1]) - 1]),
    )


def ladder() -> Program:
    """The nearest rising sequence, with a fixed sum."""
    target, ones = torch.randn(SIZE).double(), torch.ones(1, SIZE).double()
    return lambda ops, x: (
        ops.squares(x - ops.data(target)) / 8,
        x[:-1] - x[1:],
        ops.data(ones) @ x - 1,
    )


def lens() -> Program:
    """The least soft maximum where three balls overlap."""
    scores, centres = _affine(10), torch.randn(3, SIZE).double() / 3
    return lambda ops, x: (
        ops.log_sum_exp(scores(ops, x)),
        ops.stack([ops.norm(x - ops.data(centre)) - 1.2 for centre in centres]),
    )


def instance(family: Callable[[], Program], noise: float, _: Any) -> Instance:
    """A draw whose optimum is too far away to reach is drawn again."""
    best = cvxpy.Variable(SIZE)
    while best.value is None or abs(best.value).max() > 3:
        program = family()
        cost, limits, *ties = program(_CVXPY, best)
        conditions = [limits <= 0, *(tie == 0 for tie in ties)]
        optimum = cvxpy.Problem(cvxpy.Minimize(cost), conditions).solve("CLARABEL")
    x = variables(torch.randn(SIZE) / 2)

    def batch(noise: float = 0.0) -> Batch:
        cost, *sides = (
            with_noise(side, x, noise) if noise else side for side in program(_TORCH, x)
        )
        pairs = zip(("limits", "ties"), sides, strict=False)
        return cost, {name: Constraint(side, equality=name == "ties") for name, side in pairs}

    return exact([x], batch, optimum=optimum)._replace(batch=lambda _: batch(noise))


def _problems(*families: Callable[[], Program]) -> list[Problem]:
    set_ups = (
        ("Adam", 0.0, 2e-2, 0.005, "constant", 1.0),
        ("SGD", 0.0, 5e-2, 0.005, "constant", 100.0),
        ("momentum", 0.1, 1e-2, 0.02, "cosine", 0.01),
    )
    return [
        Problem(
            f"{family.__name__.capitalize()}, {inner}{', noisy' * bool(noise)}",
            partial(instance, family, noise),
            *(inner, lr, 1500, tolerance, 2 * tolerance, schedule, None, unit),
        )
        for family in families
        for inner, noise, lr, tolerance, schedule, unit in set_ups
    ]


PROBLEMS = _problems(quadratic, ellipsoids, minimax, polytope, chebyshev, geometric, cones)
PROBLEMS += _problems(enclosure, allocation, recovery, tube, depot, scenarios)
PROBLEMS += _problems(margin, ladder, lens)
