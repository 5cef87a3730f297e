"""From tokens to trained transformers: a collator, models, embeddings and generation."""

from .classification import EEGForSequenceClassification, pool_predictions
from .collator import EEGCollator, split_groups
from .embeddings import EEGPositionEmbedding, init_code_embeddings
from .generation import EEGLogitsProcessor
from .model import EEGModel
from .pretraining import EEGForCausalLM, EEGForMaskedLM

__all__ = [
    "EEGCollator",
    "EEGForCausalLM",
    "EEGForMaskedLM",
    "EEGForSequenceClassification",
    "EEGLogitsProcessor",
    "EEGModel",
    "EEGPositionEmbedding",
    "init_code_embeddings",
    "pool_predictions",
    "split_groups",
]
