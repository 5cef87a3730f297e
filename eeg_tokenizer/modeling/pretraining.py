"""The heads that learn without labels: one predicts the next step, the other masked steps."""

from numbers import Integral
from typing import Any, ClassVar

import torch
from torch.nn.functional import pad
from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    AutoModelForCausalLM,
    AutoModelForMaskedLM,
    TopPLogitsWarper,
)
from transformers.modeling_outputs import CausalLMOutput

from ..errors import ArgumentError
from ..timeline import Segment
from ..tokens.batches import to_batch
from ..tokens.parsing import ParsedSequence
from ..tokens.sequences import from_ids
from ..tokens.vocabulary import PAD
from .code_head import CodeHead, Past, mean_loss
from .config import EEGConfig
from .embeddings import BATCH_KEYS
from .model import EEGModel, EEGPreTrainedModel, Steps


class _CodePredictor(EEGPreTrainedModel):
    _causal: ClassVar[bool]
    _keys_to_ignore_on_load_unexpected: ClassVar = [r"^classifier\."]

    def __init__(self, config: EEGConfig) -> None:
        backbone = config.backbone
        if self._causal and type(backbone) not in MODEL_FOR_CAUSAL_LM_MAPPING:
            raise ArgumentError(
                f"A {backbone.model_type} backbone always sees later steps; use it with "
                "EEGForMaskedLM, or take one such as Llama."
            )
        backbone.is_causal = self._causal
        if hasattr(backbone, "is_decoder"):  # the same switch in BERT and its kin
            backbone.is_decoder = self._causal
        super().__init__(config)
        self.model = EEGModel(config)
        self.head = CodeHead(config, self.model.input_width)
        self.post_init()

    def forward(
        self, input_ids: torch.Tensor, labels: torch.Tensor | None = None, **batch: Any
    ) -> CausalLMOutput:
        """Predict the codes of a batch from the collator or the tokenizer, in any layout.

        Returns:
            `loss` in nats for each labelled code, and `logits` of shape (batch, frames, groups,
            codebooks, codebook size) for the codes at those very places. The logits are large, so
            a step of training leaves them out.
        """
        steps, loss, logits = self.model(input_ids, **batch), None, None
        forecast = self.head(steps, self._causal)
        wanted = torch.ones_like(steps.present)
        if labels is not None:
            masked = bool((steps.known != steps.present).any())
            if labels.shape != input_ids.shape or masked == self._causal:
                mask = "no mask" if self._causal else "mask='channel' or mask='frame'"
                raise ArgumentError(
                    f"These labels are not for {type(self).__name__}; give its EEGCollator {mask} "
                    "and no classes."
                )
            codes = self.model._to_codes(self.model._arrange(labels, batch))
            if self.training:
                wanted = (codes >= 0).any(dim=-1)
        by_codebook = self.head.logits(forecast[wanted], self.model.code_vectors)
        if labels is not None:
            loss = mean_loss(by_codebook, codes[wanted])
        if labels is None or not self.training:
            logits = torch.stack(by_codebook, dim=1).unflatten(0, wanted.shape)
        return CausalLMOutput(loss=loss, logits=logits)


class EEGForMaskedLM(_CodePredictor):
    """Predicts the channels or frames that `EEGCollator(tok, mask=...)` hides."""

    _causal = False


class EEGForCausalLM(_CodePredictor):
    """Predicts each step's codes from the frames before it and its frame's earlier channels."""

    _causal = True

    @torch.no_grad()
    def generate(
        self,
        input_ids: torch.Tensor,
        *,
        max_new_frames: int = 10,
        temperature: float = 1.0,
        top_p: float = 1.0,
        **batch: Any,
    ) -> torch.Tensor:
        """Continue every channel of each prompt, by sampling.

        Args:
            input_ids: A batch of prompts, in any layout and padded on either side.
            max_new_frames: How many frames to add.
            temperature: Below 1 favours likely codes, and 0 takes the likeliest.
            top_p: Draw only from the likeliest codes that make up this share of the probability.
            batch: The tokenizer's other outputs, if you like. Only `positions` is used.

        Returns:
            The ids of each prompt and its continuation, for `tok.decode` or `tok.batch_decode`.
        """
        if unknown := sorted(set(batch) - {*BATCH_KEYS, "attention_mask", "labels"}):
            raise ArgumentError(
                f"generate has no option {unknown[0]!r}; it takes max_new_frames, temperature and "
                "top_p."
            )
        whole_frames = isinstance(max_new_frames, Integral) and max_new_frames > 0
        if not (whole_frames and temperature >= 0 and 0 < top_p <= 1):
            raise ArgumentError(
                f"max_new_frames is {max_new_frames!r}, temperature {temperature!r} and top_p "
                f"{top_p!r}; give a whole number above 0, at least 0, and above 0 up to 1."
            )
        vocabulary = self.model.vocabulary
        # At these rates a sample is a frame.
        prompts = [
            from_ids(ids, vocabulary, sfreq=1, frame_rate=1, fingerprint="") for ids in input_ids
        ]
        shapes = [prompt.codes.shape for prompt in prompts]
        for shape in dict.fromkeys(shapes):  # prompts of one shape go on together
            rows = [row for row, other in enumerate(shapes) if other == shape]
            alike = to_batch(
                [prompts[r] for r in rows], vocabulary, padding=True, return_tensors="pt"
            )
            if "positions" in batch:
                alike["positions"] = batch["positions"][rows, : shape[0]]
            codes = self._continue(alike.to(self.device), max_new_frames, temperature, top_p)
            for row, longer in zip(rows, codes.cpu().numpy(), strict=True):
                onset, frames = prompts[row].segments[-1]
                prompts[row].segments[-1] = Segment(onset, frames + max_new_frames)
                prompts[row].codes = longer
        layout = ParsedSequence(input_ids[0], vocabulary).header.layout
        assert layout is not None
        result = to_batch(prompts, vocabulary, layout=layout.name, padding=True)
        return torch.tensor(result["input_ids"], device=input_ids.device)

    def _continue(self, prompts: Any, count: int, temperature: float, top_p: float) -> torch.Tensor:
        """(batch, groups, codebooks, frames): the codes of the prompts and `count` more frames."""
        model, head = self.model, self.head
        ids = model._arrange(prompts["input_ids"], prompts)
        start, groups = ids.shape[1:3]
        codes = model._to_codes(pad(ids, (0, 0, 0, 0, 0, count), value=PAD))
        vectors, latents = model._look_up(codes)
        places = model._embed_places(start + count, groups, prompts)
        inputs = model._join(vectors, latents, places).flatten(1, 2)
        frames = torch.arange(inputs.shape[1], device=self.device).expand(len(ids), -1) // groups
        hidden = inputs.new_zeros(*codes.shape[:3], self.config.backbone.hidden_size)
        known = torch.ones_like(codes[..., 0], dtype=torch.bool)  # the head never looks ahead
        steps, read = Steps(hidden, known, known, vectors, latents, places), 0
        cache: dict[str, Any] = {}
        for step in range(start * groups, (start + count) * groups):
            frame, group = divmod(step, groups)
            output = model.backbone(
                inputs_embeds=inputs[:, read:step],
                position_ids=frames[:, read:step],
                use_cache=True,
                # Without either, repeated positions would be taken for packed sequences.
                **cache or {"attention_mask": torch.ones_like(frames[:, :step])},
            )
            hidden.flatten(1, 2)[:, read:step] = output.last_hidden_state
            # The cache's name depends on the version of transformers.
            cache = {k: v for k, v in output.items() if k in ("cache", "past_key_values")}
            read = step if cache else 0  # a backbone without a cache reads all again

            if group == 0:
                past = Past(*(part[:, [frame]] for part in head.look_back(steps)))
            now = Steps(*(part[:, [frame]] for part in steps.values()))
            logits = head.logits(head.forecast(now, past, True)[:, 0, group], model.code_vectors)
            here = (slice(None), frame, group)
            codes[here] = _sample(torch.cat(logits), temperature, top_p).view(-1, len(ids)).T
            vectors[here], latents[here] = model._look_up(codes[here])
            inputs[:, step] = model._join(vectors[here], latents[here], places[here])
        return codes.permute(0, 2, 3, 1)


def _sample(logits: torch.Tensor, temperature: float, top_p: float) -> torch.Tensor:
    """A code for each row of logits."""
    if temperature == 0:
        return logits.argmax(dim=-1)
    logits = logits / temperature
    if top_p < 1:
        logits = TopPLogitsWarper(top_p)(None, logits)
    return torch.multinomial(logits.softmax(dim=-1), 1)[:, 0]


AutoModelForCausalLM.register(EEGConfig, EEGForCausalLM)
AutoModelForMaskedLM.register(EEGConfig, EEGForMaskedLM)
