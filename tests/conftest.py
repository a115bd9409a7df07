"""Settings and fixtures for all tests."""

import gc
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from ratorch.cli import main
from tests.pretend_cuda import pretend_cuda

# With torch and Lightning loaded, each full garbage collection visits their many objects.
gc.set_threshold(50_000, 20, 20)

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
    """Save figures as empty files, since rendering takes most of a figure's time."""
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch()
    )


@pytest.fixture
def no_figures(monkeypatch):
    """Keep sweeps from drawing their figures."""
    monkeypatch.setattr("ratorch.studies.sweep.draw", lambda *_: None)


@pytest.fixture
def one_proposal(monkeypatch):
    """Let the network draw one start. This also shortens the random restarts of a comparison."""
    monkeypatch.setattr("ratorch.Network.draws", property(lambda _: 1, lambda *_: None))


@pytest.fixture
def cuda():
    """Provide a simulated CUDA device, which counts kernel launches and host waits."""
    with pretend_cuda() as device:
        yield device


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a line of the command in a new folder, and return its output, or else its errors."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed.err if code else printed.out

    return run
