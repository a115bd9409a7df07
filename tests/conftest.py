import atexit
import gc
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.pretend_cuda import pretend_cuda

# With torch and Lightning loaded, a full collection walks their many objects that never die.
gc.set_threshold(50_000, 20, 20)
atexit.register(gc.freeze)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("long", settings.get_profile("seeded"), max_examples=3000)
settings.load_profile("seeded")

_NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device here")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=[pytest.mark.cuda, _NO_CUDA])])
def device(request):
    return request.param


@pytest.fixture(params=["compiled", "torch"])
def backend(request):
    return request.param


@pytest.fixture
def unrendered(monkeypatch):
    """Figures are built, and saved as empty files. Rendering takes most of a figure's time."""
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch()
    )


@pytest.fixture
def no_figures(monkeypatch):
    """A sweep draws nothing."""
    monkeypatch.setattr("ratorch.studies.sweep.draw", lambda *_: None)


@pytest.fixture
def one_proposal(monkeypatch):
    """A brief learned start. A comparison's random restarts go on for as long as that took."""
    monkeypatch.setattr("ratorch.solvers.initialisers.learned.DRAWS", 1)


@pytest.fixture
def cuda():
    """A pretend CUDA device, with its counts."""
    with pretend_cuda() as device:
        yield device
