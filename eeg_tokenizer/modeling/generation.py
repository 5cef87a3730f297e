"""Keeping `generate` to ids that decode."""

import torch
from transformers import LogitsProcessor

from ..errors import ArgumentError, TokenError, warn
from ..tokenizer import EEGTokenizer
from ..tokens.parsing import ParsedSequence


class EEGLogitsProcessor(LogitsProcessor):
    """Keeps a stock language model to ids that can come next, in the time or channel layout.

    It reads all it needs from the ids, header included, so one processor serves any batch, any
    search, and a model that has only a prefix of the vocabulary.
    """

    def __init__(self, tokenizer: EEGTokenizer) -> None:
        self.vocabulary = tokenizer.vocabulary

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        """(batch, steps) and (batch, ids) to scores that are -inf at the invalid ids."""
        allowed = self._valid_next_ids(input_ids, scores.shape[1]).to(scores.device)
        scores = scores.masked_fill(~allowed, -torch.inf)
        # Another processor, such as min_new_tokens, may have ruled out the only valid id.
        nothing_left = scores.isneginf().all(dim=1, keepdim=True)
        return scores.masked_fill(nothing_left & allowed, 0.0)

    def _valid_next_ids(self, input_ids: torch.Tensor, width: int) -> torch.Tensor:
        """(batch, width) booleans, for a model with `width` ids."""
        vocabulary = self.vocabulary
        allowed = torch.zeros(len(input_ids), width, dtype=torch.bool)
        errors, ended = [], 0
        for row, ids in zip(allowed, input_ids.cpu().numpy(), strict=True):
            try:
                parsed = ParsedSequence(ids, vocabulary)
            except TokenError as error:
                # When few ids are valid, beam search fills its spare beams with invalid ones.
                errors.append(error)
                row[vocabulary.pad_id] = True
                continue
            if (layout := parsed.header.layout) and vocabulary.size_at(layout.depth) > width:
                raise ArgumentError(
                    f"The prompt has depth {layout.depth}, which takes "
                    f"{vocabulary.size_at(layout.depth)} ids, and the model has {width}; tokenize "
                    "it with the num_codebooks that the model was trained on."
                )
            ended += parsed.ended
            for ids in parsed.next_ids():
                row[ids] = True
        if len(errors) == len(allowed):
            raise errors[0]
        if ended == len(allowed):
            warn(
                "Every sequence has ended, so only padding can follow; drop <eos> from a prompt "
                "with [:, :-1], and give the model the tokenizer's eos_token_id."
            )
        model_depth = max(0, width - vocabulary.code_ids(0).start) // vocabulary.codebook_size
        too_deep = vocabulary.depth_ids[model_depth:]
        allowed[:, too_deep.start : too_deep.stop] = False
        return allowed
