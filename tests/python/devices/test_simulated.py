"""The simulated device notices what a GPU would. Otherwise the tests that run on it could not fail."""

import pytest
import torch
from simulated import noted, take, without_float64


def test_it_refuses_what_is_on_another_device(sim):
    x = torch.ones(3, device=sim)
    for other in (torch.ones(3), torch.ones(3, device="sim:0")):
        with pytest.raises(RuntimeError, match="same device"):
            x + other
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(3)[x.long()]
    with pytest.raises(RuntimeError, match="generator of the device"):
        x.normal_(generator=torch.Generator())
    assert (x + torch.tensor(2.0)).tolist() == [3, 3, 3]


def test_it_notes_waits_and_asserts(sim):
    x = torch.arange(3, device=sim)
    for wait in (x.sum().item, x.cpu, x.nonzero, x.unique, lambda: x[x > 0], lambda: torch.ones(1).to(sim)):
        assert noted("wait", wait)
    assert not noted("wait", lambda: x[x].sort().values.where(x > 0, 1).cumsum(0))
    with pytest.raises(IndexError):
        x[x + 1]
    assert take("fault") == ["index"]


def test_it_can_lack_float64(sim):
    x = torch.ones(3, device=sim)
    with without_float64():
        for make in (x.double, lambda: torch.ones(1).double().to(sim), lambda: x.sum(dtype=torch.float64)):
            with pytest.raises(TypeError, match="no float64"):
                make()
