import pytest

from facetflow.ext import variants
from facetflow.stages.core.gridding.plan.costs import Workload


@pytest.fixture(params=variants.available())
def variant(request, monkeypatch):
    """Each build of the gridder that this CPU can run."""
    monkeypatch.setenv(variants.VARIABLE, request.param)
    assert variants.kernels().__name__.endswith(request.param)


@pytest.fixture
def trees(monkeypatch):
    """Makes a tree the cheaper way, and lists the number of branches in each that is planned."""
    made = []

    def tree_cost(workload, inner, branch_radii, radii):
        made.append(len(radii))
        return 1 / len(radii)

    monkeypatch.setattr(Workload, "flat_cost", lambda workload, radii: 1e9)
    monkeypatch.setattr(Workload, "tree_cost", tree_cost)
    return made
