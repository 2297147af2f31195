import pytest

PROOFS = {
    "local": {"local", "global"},
    "global": {"global"},
    "trapping": {"trapping", "global"},
    "marginal": {"marginal", "conserved", "global"},
    "conserved": {"conserved"},
}


@pytest.fixture(scope="session")
def proofs():
    """For each stable class, the kinds of certificate that show it."""
    return PROOFS


@pytest.fixture(scope="session", params=PROOFS)
def stable_class(request):
    """The name of each class that has a proof."""
    return request.param
