"""Two models of what a user will take next. Both read windows of items [users, window], padded on the left with -1."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

import torch_sampled as ts

SIZE, HEADS = 64, 2


class WeightedSum(nn.Module):
    """Sums a user's last items, with learned weights for each age and feature. It gives one vector a window."""

    window, outputs, batch, epochs, temperature = 8, 1, 1024, 4, 0.1

    def __init__(self, num_items: int) -> None:
        super().__init__()
        self.items = nn.Embedding(num_items, SIZE, sparse=True)
        nn.init.normal_(self.items.weight, std=SIZE**-0.5)
        self.ages = nn.Parameter(0.7 ** torch.arange(self.window - 1.0, -1, -1)[:, None].repeat(1, SIZE))

    def forward(self, windows: Tensor) -> Tensor:
        vectors = self.items(windows.clamp(min=0)) * (windows >= 0)[..., None]
        return F.dropout((vectors * self.ages).sum(1), 0.2, self.training)

    def schedule(self, steps: int) -> LambdaLR:
        return LambdaLR(ts.optim.LazyAdagrad(self.parameters(), lr=0.1), lambda step: 1)


class Dropout(nn.Dropout):
    """Spends one random byte on a feature. On a CPU, drawing nn.Dropout's mask takes several times as long."""

    def forward(self, x: Tensor) -> Tensor:
        if not self.training:
            return x
        bits = torch.empty(x.numel() // 8, dtype=torch.int64, device=x.device).random_(-(2**63), None)
        dropped = round(256 * self.p)
        return x * ((bits.view(torch.uint8).view_as(x) >= dropped) * (256 / (256 - dropped)))


class Layer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.project = nn.Sequential(nn.LayerNorm(SIZE), nn.Linear(SIZE, 3 * SIZE))
        self.merge = nn.Sequential(nn.Linear(SIZE, SIZE), Dropout(0.3))
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(SIZE), nn.Linear(SIZE, SIZE), nn.ReLU(), nn.Linear(SIZE, SIZE), Dropout(0.3)
        )

    def forward(self, x: Tensor, visible: Tensor) -> Tensor:
        """x is [blocks, window, SIZE], and visible is [blocks, 1, window, 2 * window]."""
        query, key, value = self.project(x).unflatten(2, (3 * HEADS, -1)).transpose(1, 2).chunk(3, 1)
        key, value = (torch.cat([part.roll(1, 0), part], 2) for part in (key, value))
        x = x + self.merge(F.scaled_dot_product_attention(query, key, value, visible).transpose(1, 2).flatten(2))
        return x + self.feed_forward(x)


class SASRec(nn.Module):
    """Kang and McAuley's causal transformer. It gives a vector for each real item of a window.

    Most histories are short, so windows are mostly padding. Their real items are joined into one stream, which is cut
    into blocks of a window's length. An item attends to its block and the one before, and a mask keeps it to its user.
    """

    window, outputs, batch, epochs, temperature = 50, 50, 256, 20, 0.07

    def __init__(self, num_items: int) -> None:
        super().__init__()
        self.items, self.positions = nn.Embedding(num_items, SIZE), nn.Embedding(self.window, SIZE)
        self.first = nn.Sequential(nn.LayerNorm(SIZE), Dropout(0.5))
        self.layers = nn.ModuleList([Layer(), Layer()])
        self.last = nn.LayerNorm(SIZE)
        for name, parameter in self.named_parameters():
            if parameter.dim() == 2:
                nn.init.normal_(parameter, std=0.02)
            elif name.endswith("bias"):
                nn.init.zeros_(parameter)

    def forward(self, windows: Tensor) -> Tensor:
        real = windows >= 0
        stream = torch.stack([windows[real], real.nonzero()[:, 1], real.cumsum(1)[real] - 1])
        items, positions, earlier = F.pad(stream, (0, -stream.size(1) % self.window)).view(3, -1, self.window)
        places = torch.arange(-self.window, self.window, device=windows.device)
        ages = places[self.window :, None] - places
        visible = (ages >= 0) & (ages <= earlier[:, None, :, None])
        x = self.first(self.items(items) + self.positions(positions))
        for layer in self.layers:
            x = layer(x, visible)
        return self.last(x).flatten(0, 1)[: stream.size(1)]

    def schedule(self, steps: int) -> LambdaLR:
        optimizer = torch.optim.AdamW(self.parameters(), 0.005, betas=(0.9, 0.98), weight_decay=0.25, fused=True)
        return LambdaLR(optimizer, lambda step: min(1, (step + 1) / 50) * (1 - step / max(steps, 1)))


Model = WeightedSum | SASRec
MODELS: dict[str, type[Model]] = {"sum": WeightedSum, "sasrec": SASRec}
