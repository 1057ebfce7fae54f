"""A language model without transformers. The patched models in tests/data hold this class by its name."""

import torch.nn.functional as F
from torch import nn


class BareModel(nn.Module):
    def __init__(self, classes=60):
        super().__init__()
        self.trunk, self.head = nn.Embedding(classes, 4), nn.Linear(4, classes)

    def get_output_embeddings(self):
        return self.head

    def forward(self, tokens, labels=None):
        logits = self.head(self.trunk(tokens))
        return None if labels is None else F.cross_entropy(logits, labels), logits
