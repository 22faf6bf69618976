import pytest

from exact.search import available


@pytest.fixture(params=["scip", "gurobi"])
def solver(request):
    if not available(request.param):
        pytest.skip(f"{request.param} is not installed and licensed")
    return request.param
