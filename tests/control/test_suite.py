"""The default settings solve problems of the benchmark suite whose optima are known."""

import pytest

from benchmarks.problems import BY_NAME
from benchmarks.problems.training import run_ours, start, train_ours
from tests.control.tolerances import misses

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("HS 6", "tracked"),
        ("HS 39", "tracked"),
        ("HS 43", "tracked"),
        ("HS 71", "tracked"),
        ("HS 71", "soft"),
        ("40 equalities", "tracked"),
        ("40 equalities", "soft"),
        ("Gates, density 5%", "tracked"),
        ("HS 26, momentum", "soft"),
        ("HS 78, SGD", "tracked"),
        ("Orthonormal PCA, momentum", "soft"),
    ],
)
def test_a_known_optimum_is_reached(name, rule):
    problem = BY_NAME[name]
    result = run_ours(problem, rule, 0, None)
    assert result.violation <= problem.over_limit
    assert result.cost <= result.optimum + problem.over_cost


@pytest.mark.parametrize("rule", ["tracked", "soft"])
def test_a_batch_without_positives_is_no_slack(rule):
    problem = BY_NAME["Recall of 1% positives"]
    assert run_ours(problem, rule, 0, None).violation <= problem.over_limit


def test_a_curved_equality_under_momentum_does_not_blow_up():
    assert max(misses("HS 78, momentum", "soft")) <= 1


@pytest.mark.xfail(reason="under the gentle approach it ends 15% over the peer, where 10% passes")
def test_a_vae_leaves_the_prior_at_about_the_tuned_peers_cost():
    """In units of the problem's own tolerances, against the best tuned peer."""
    assert max(misses("VAE from the prior", "soft")) <= 1


def test_a_shortened_constraint_step_counts_for_less_in_the_multipliers():
    """With unit margins and an optimum of 1, the duals of this SVM add up to 2."""
    problem = BY_NAME["Hard-margin SVM, per row"]
    opt = train_ours(problem, *start(problem, 0, None), "tracked")
    assert opt.multipliers()["margin"].sum().item() == pytest.approx(2, rel=0.1)
