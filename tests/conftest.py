import pytest
from hypothesis import HealthCheck, settings

import netreg as nr
from netreg.linalg import _solver
from netreg.linalg.direct import _ordering
from tests.support import panels

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=15,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def example():
    if not panels.EXAMPLE.exists():
        pytest.skip("the example data of LeaveOutTwoWay is not in ../shared/data")
    return panels.example()


@pytest.fixture(scope="session", params=["example", "simulated"])
def two_periods(request):
    """The example data, and a twin of it for those who have only the repository."""
    return request.getfixturevalue("example") if request.param == "example" else panels.twin()


@pytest.fixture(scope="session")
def panel():
    return nr.datasets.simulate_panel(1500, 60, 4, move_rate=0.3, age_effect=-0.1, seed=1)


@pytest.fixture(params=["dense core", "iterative core"])
def either_core(request, monkeypatch):
    """Send small problems down the route of large ones too."""
    if request.param == "iterative core":
        monkeypatch.setattr(_solver, "SMALL_CORE", 0)
        monkeypatch.setattr(_solver, "SPARSE_DEGREE", 2)
        monkeypatch.setattr(_ordering, "_THINNING_DEGREE", 0)
