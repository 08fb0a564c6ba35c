"""The losses that PyTorch does not have."""

import torch
from torch import Tensor
from torch.nn import functional


def supervised_contrastive(projections: Tensor, classes: Tensor, temperature: float) -> Tensor:
    """Khosla et al.'s loss. Every class in the batch must occur twice, as two views ensure."""
    directions = functional.normalize(projections)
    itself = torch.eye(len(classes), dtype=torch.bool)
    similarity = (directions @ directions.T / temperature).masked_fill(itself, -torch.inf)
    positives = (classes[:, None] == classes) & ~itself
    likelihood = similarity.log_softmax(1).masked_fill(~positives, 0)
    return -(likelihood.sum(1) / positives.sum(1)).mean()


def blend_unverified(
    given: Tensor, predicted: Tensor, label_accuracy: float, model_accuracy: float
) -> Tensor:
    """RespiratorNet's relabelling: each opinion counts by how often it is right."""
    return (label_accuracy * given + model_accuracy * predicted) / (label_accuracy + model_accuracy)
