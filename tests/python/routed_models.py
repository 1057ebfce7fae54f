"""Models whose softmax is known, and the private ops of linear_cross_entropy in a form that tests can call."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F

from torch_sampled.functional import linear_cross_entropy, linear_cross_entropy_state

ops = torch.ops.sampled


@dataclass
class Model:
    centres: torch.Tensor
    weight: torch.Tensor
    bias: torch.Tensor | None = None

    @torch.no_grad()
    def batch(self, rows):
        """Rows that each point at a cluster, and targets that follow the model."""
        input = self.centres[torch.randint(len(self.centres), (rows,))]
        input = input + 0.05 * input.norm(dim=1, keepdim=True) * torch.randn_like(input)
        return input, F.linear(input, self.weight, self.bias).softmax(1).multinomial(1)[:, 0]


def clustered(sharpness=1.0, spread=0.02):
    """2,048 classes, in random order, round the 16 corners of a box whose sides differ."""
    corners = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 4)
    sides = torch.tensor([2.0, 1.6, 1.3, 1.0])
    weight = (corners * sides)[torch.randperm(2048) % 16] + spread * torch.randn(2048, 4)
    return Model(3 * sharpness * corners, weight.requires_grad_())


def settled(model, state=None, calls=1, **options):
    """The state after some calls."""
    state = state or linear_cross_entropy_state(model.weight)
    for _ in range(calls):
        input, target = model.batch(256)
        linear_cross_entropy(input, model.weight, model.bias, target, state, **options)
    return state


def _scoring(input, weight, bias, target, softcap, product_type=None):
    return input, weight, bias, False, target[:, None], -100, product_type or input.dtype, None, softcap


@torch.no_grad()
def draw(input, weight, bias, target, state, slots, softcap=0.0):
    """The members, blocks and corrections that the op would draw."""
    scoring = _scoring(input, weight, bias, target, softcap)
    members, blocks, corrections, _ = ops._route(*scoring, state, torch.randint(2**62, (1,)), slots, 0)
    return members, blocks.view(-1, slots), corrections.view(-1, 2, slots)


def routed_loss(
    input,
    weight,
    bias,
    target,
    members,
    blocks,
    corrections,
    reduction="mean",
    keeps=False,
    softcap=0.0,
    label_smoothing=0.0,
    z_loss=0.0,
    product_type=None,
):
    smoothing = None, None
    if label_smoothing:
        spread = input.new_full((len(weight),), label_smoothing / len(weight))
        smoothing = input.new_full((len(input), 1), 1 - label_smoothing), spread
    objective = [1, z_loss], *smoothing, ["none", "mean", "sum"].index(reduction), False
    drawn = members, blocks.flatten(), corrections.flatten(), torch.tensor(blocks.size(1))
    return ops._routed_loss(*_scoring(input, weight, bias, target, softcap, product_type), *objective, *drawn, keeps)[0]
