"""Sampled softmax and NCE against results that TensorFlow computed."""

import numpy as np
import pytest
import torch

from torch_sampled import functional as sampled


@pytest.mark.parametrize("name", ["sampled_softmax_loss", "nce_loss"])
@pytest.mark.parametrize("remove_hits", [False, True])
def test_values_and_gradients_equal_tensorflows(name, remove_hits, root):
    with np.load(root / "tests/data/tensorflow.npz") as file:
        saved = {key: torch.from_numpy(file[key]) for key in file if key != "version"}
    assert torch.isin(saved["target"], saved["samples"]).any()
    leaves = {key: saved[key].float().requires_grad_() for key in ("input", "weight", "bias")}
    losses = getattr(sampled, name)(
        *leaves.values(),
        saved["target"],
        saved["samples"],
        saved["sample_q"].log(),
        saved["target_q"].log(),
        remove_hits=remove_hits,
        reduction="none",
    )
    losses.sum().backward()
    for key, actual in {"loss": losses, **{key: leaf.grad for key, leaf in leaves.items()}}.items():
        torch.testing.assert_close(actual, saved[f"{name}.{remove_hits}.{key}"], rtol=1e-5, atol=1e-5)
