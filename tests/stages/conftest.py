import pytest

from facetflow.ext import variants


@pytest.fixture(params=variants.available())
def variant(request, monkeypatch):
    """Each build of the gridder that this CPU can run."""
    monkeypatch.setenv(variants.VARIABLE, request.param)
    assert variants.kernels().__name__.endswith(request.param)
