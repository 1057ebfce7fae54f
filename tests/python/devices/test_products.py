"""Products of half types: their sizes, and the trial that shows whether a device has them."""

import pytest
import torch
from bare_model import BareModel
from reference import formula, make_problem, ours, value_and_gradients
from simulated import failing_products, noted

import torch_sampled as ts


def assert_aligned(compute):
    widths = set(map(int, noted("width", compute)))
    assert widths and not {width for width in widths if width % 8}


@pytest.mark.parametrize("classes", [50_257, 128_256])
@pytest.mark.parametrize("autocast", [False, True])
def test_a_patched_models_products_suit_tensor_cores(classes, autocast, sim):
    model = BareModel(classes)
    model.trunk, model.head = torch.nn.Embedding(classes, 8), torch.nn.Linear(8, classes)
    model, tokens = model.to(sim, torch.float32 if autocast else torch.bfloat16), torch.arange(37, device=sim)
    ts.hf.patch(model, num_samples=1761)
    with torch.autocast("sim", torch.bfloat16, enabled=autocast):
        assert_aligned(lambda: model(tokens, labels=tokens)[0].backward())


@pytest.mark.parametrize("name", ["sampled_softmax_loss", "nce_loss", "full_cross_entropy"])
@pytest.mark.parametrize("table", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("options", [{}, {"reduction": "none", "cosine": True, "softcap": 3.0}])
def test_odd_sizes_are_padded_with_what_changes_nothing(name, table, options, sim):
    p, actual = make_problem(75, 21, 1003, 3, 43, dtype=table, **options), {}
    with torch.autocast("sim", torch.bfloat16):
        assert_aligned(lambda: actual.update(value_and_gradients(ours, name, p.to(sim))))
    for key, right in value_and_gradients(formula, name, p.to(dtype=torch.float64)).items():
        assert (actual[key].cpu() - right).norm() < 0.01 * right.norm(), key


def half_products_on(device):
    p = make_problem(16, 8, 16, dtype=torch.bfloat16).to(device)
    return noted("width", lambda: ours("full_cross_entropy", p))


def test_an_error_of_the_device_in_the_trial_reaches_the_caller_and_decides_nothing(sim, warned):
    for kind, error in {"memory": torch.OutOfMemoryError, "assert": torch.AcceleratorError}.items():
        with failing_products(kind), pytest.raises(error):
            half_products_on("sim:2")  # No other test has tried this one.
    assert half_products_on("sim:2") and not warned()


def test_a_device_without_them_multiplies_in_float32_after_one_warning(sim, warned):
    with failing_products("unsupported"):
        half_products_on("sim:3")
        assert not half_products_on("sim:3")
    assert warned().count("multiplies in float32") == 1
