"""A sampled loss for the causal and masked language models of Hugging Face transformers, in one line."""

from torch_sampled.hf._patch import patch, unpatch

__all__ = ["patch", "unpatch"]
