"""Sampled softmax, NCE and negative sampling for PyTorch."""

from pathlib import Path as _Path

from torch_sampled import distributed, functional, hf, monte_carlo, optim, word2vec
from torch_sampled._compat.old_names import restore_old_names as _restore_old_names
from torch_sampled._extension import version as __version__
from torch_sampled._layers.base import SampledLoss
from torch_sampled._layers.importance import ImportanceSampledLoss
from torch_sampled._layers.linear_cross_entropy import LinearCrossEntropyLoss
from torch_sampled._layers.logistic import NCELoss, NegativeSamplingLoss
from torch_sampled._layers.softmax import SampledSoftmaxLoss
from torch_sampled._runtime import instruction_set, release_scratch
from torch_sampled._samplers.base import Sampler
from torch_sampled._samplers.conditional import AdaptiveSampler, NGramSampler
from torch_sampled._samplers.fixed import LogUniformSampler, UniformSampler, UnigramSampler
from torch_sampled._samplers.learned import LearnedUnigramSampler
from torch_sampled._samplers.mixture import InBatchSampler, MixtureSampler
from torch_sampled._samplers.tiled import TiledSampler
from torch_sampled.functional._sampling import Candidates

cmake_prefix_path = str(_Path(__file__).parent)
"""Add this to ``CMAKE_PREFIX_PATH`` for ``find_package(TorchSampled)``."""

__all__ = [
    "AdaptiveSampler",
    "Candidates",
    "ImportanceSampledLoss",
    "InBatchSampler",
    "LearnedUnigramSampler",
    "LinearCrossEntropyLoss",
    "LogUniformSampler",
    "MixtureSampler",
    "NCELoss",
    "NGramSampler",
    "NegativeSamplingLoss",
    "SampledLoss",
    "SampledSoftmaxLoss",
    "Sampler",
    "TiledSampler",
    "UniformSampler",
    "UnigramSampler",
    "__version__",
    "cmake_prefix_path",
    "distributed",
    "functional",
    "hf",
    "instruction_set",
    "monte_carlo",
    "optim",
    "release_scratch",
    "word2vec",
]

# Pickles name a class by its module, so they must name the public one.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
_restore_old_names()
