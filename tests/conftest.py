import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.pretend_cuda import pretend_cuda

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
def cuda():
    """A pretend CUDA device, with its counts."""
    with pretend_cuda() as device:
        yield device
