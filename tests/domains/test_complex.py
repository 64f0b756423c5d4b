import cvxpy as cp
import pytest
import torch

from torchcsa.domains import Box, L1Ball, L2Ball, NuclearBall, PSDTraceBall, Simplex

SETS = {
    L2Ball: lambda z: [cp.norm(cp.vec(z, order="C")) <= 1],
    L1Ball: lambda z: [cp.sum(cp.abs(z)) <= 1],
    NuclearBall: lambda z: [cp.normNuc(z) <= 1],
    PSDTraceBall: lambda z: [z == z.H, z >> 0, cp.real(cp.trace(z)) <= 1],
}


@pytest.mark.parametrize("kind", SETS)
def test_the_projection_is_that_of_cvxpy(kind):
    x, z = torch.randn(3, 3, dtype=torch.cdouble), cp.Variable((3, 3), complex=True)
    cp.Problem(cp.Minimize(cp.sum_squares(z - x.numpy())), SETS[kind](z)).solve("CLARABEL")
    domain = kind(1.0)
    torch.testing.assert_close(domain.project(x), torch.tensor(z.value), atol=1e-3, rtol=0)
    assert domain.contains(domain.project(x.cfloat())) and not domain.contains(x)


@pytest.mark.parametrize("domain", [Box(0, 1), Simplex(), Simplex(entropic=True)])
def test_a_set_that_needs_an_order_refuses(domain):
    for call in (domain.project, domain.contains):
        with pytest.raises(TypeError, match="complex.*L2Ball"):
            call(torch.tensor([3j, 4]))
