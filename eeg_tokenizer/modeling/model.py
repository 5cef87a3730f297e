"""A stock transformer that takes one step for each channel and frame."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import nn
from transformers import AutoConfig, AutoModel, PreTrainedConfig, PreTrainedModel
from transformers import initialization as init
from transformers.utils import ModelOutput

from ..errors import ArgumentError
from ..tokenizer import EEGTokenizer
from ..tokens.vocabulary import BOS, EOS, MASK, PAD
from .config import EEGConfig
from .embeddings import EEGPositionEmbedding, check_batch
from .features import typical_latents, whitened


@dataclass
class Steps(ModelOutput):
    """What a model knows of each step. Every tensor begins with (batch, frames, groups)."""

    last_hidden_state: torch.Tensor
    present: Any = None  # False at padding
    known: Any = None  # False at padding and at masked steps, whose vectors and latents are zero
    vectors: Any = None  # (..., codebooks, width): whitened code vectors
    latents: Any = None  # (..., width): the codec's `embed`, in units of its typical size
    places: Any = None  # (..., width): the embedding of electrode and time


class EEGPreTrainedModel(PreTrainedModel):
    """What the bare model and its heads have in common, so that each loads the others' weights."""

    config: EEGConfig
    base_model_prefix = "model"
    accepts_loss_kwargs = False  # losses are means, so Trainer divides them when it accumulates
    supports_gradient_checkpointing = True
    _supports_sdpa = True
    _keep_in_fp32_modules_strict: ClassVar = ["codec"]

    @classmethod
    def from_tokenizer(
        cls, tokenizer: EEGTokenizer, backbone: PreTrainedConfig, **settings: Any
    ) -> Self:
        """Build an untrained model for a tokenizer's codec and depth.

        Args:
            backbone: The config of a stock transformer, such as `LlamaConfig` or `BertConfig`.
                Its vocabulary is not used, and its positions count frames.
            settings: Fields of the model's own config, such as `id2label`.
        """
        if not isinstance(backbone, PreTrainedConfig) or backbone.is_encoder_decoder:
            raise ArgumentError(
                f"The backbone is a {type(backbone).__name__}; give the config of an encoder or "
                "of a decoder, such as BertConfig or LlamaConfig."
            )
        backbone = copy.deepcopy(backbone)
        markers = {"pad_token_id": PAD, "bos_token_id": BOS, "eos_token_id": EOS}
        backbone.update({"vocab_size": MASK + 1, **markers})
        codec, depth = tokenizer.codec, tokenizer.depth()
        vectors = whitened(codec.code_vectors()[:depth].detach().float().cpu())
        latent_width, latent_size = typical_latents(codec, depth)
        config = EEGConfig(
            backbone=backbone,
            codec=codec.config.to_diff_dict(),
            fingerprint=tokenizer.fingerprint,
            num_codebooks=depth,
            vector_width=vectors.shape[-1],
            latent_width=latent_width,
            **settings,
        )
        model = cls(config)
        model.base_model.codec.load_state_dict(codec.state_dict())
        model.base_model.code_vectors.copy_(vectors)
        model.base_model.latent_size.fill_(latent_size)
        return model

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        """Layers keep the scale of their input. The backbone and the codec start themselves."""
        if isinstance(module, nn.Linear):
            gain = getattr(module, "initial_gain", 1.0)
            init.normal_(module.weight, std=gain * module.in_features**-0.5)
            if module.bias is not None:
                init.zeros_(module.bias)
        elif isinstance(module, nn.Embedding):
            init.normal_(module.weight, std=0.1)
        else:
            for parameter in module.parameters(recurse=False):
                init.zeros_(parameter)


class EEGModel(EEGPreTrainedModel):
    """The model without a head. It holds a frozen copy of the codec, to look codes up in."""

    def __init__(self, config: EEGConfig) -> None:
        super().__init__(config)
        self.vocabulary = config.vocabulary
        self.backbone = AutoModel.from_config(config.backbone)
        self.codec = AutoModel.from_config(AutoConfig.for_model(**config.codec))
        self.codec.requires_grad_(False)
        shape = (config.num_codebooks, self.vocabulary.codebook_size, config.vector_width)
        self.code_vectors = nn.Buffer(torch.zeros(shape))
        self.latent_size = nn.Buffer(torch.zeros(()))

        self.input_width = self.backbone.get_input_embeddings().embedding_dim
        self.places = EEGPositionEmbedding(config, self.input_width)
        signal_width = config.num_codebooks * config.vector_width + config.latent_width
        self.signal = nn.Linear(signal_width, self.input_width)
        self.post_init()

    def get_input_embeddings(self) -> nn.Module:
        return self.signal

    def forward(self, input_ids: torch.Tensor, **batch: Any) -> Steps:
        """Read a batch from the collator or the tokenizer, in any layout.

        Returns:
            `last_hidden_state`, (batch, frames, groups, hidden size), which is zero at padding,
            and `present`, (batch, frames, groups), which is False there.
        """
        check_batch(batch)
        ids = self._arrange(input_ids, batch)
        present, codes = ids[..., 0] != PAD, self._to_codes(ids)
        vectors, latents = self._look_up(codes)
        places = self._embed_places(ids.shape[1], ids.shape[2], batch)
        inputs = self._join(vectors, latents, places)

        # Padding goes to the end, so that a small montage is no longer than it has to be.
        length = int(present.sum(dim=(1, 2)).max())
        order = present.flatten(1).byte().argsort(descending=True, stable=True)[:, :length]
        rows = torch.arange(len(order), device=order.device)[:, None]
        frames, groups = order // ids.shape[2], order % ids.shape[2]
        output = self.backbone(
            inputs_embeds=inputs[rows, frames, groups],
            attention_mask=present[rows, frames, groups].long(),
            position_ids=frames,
            use_cache=False,
        ).last_hidden_state
        hidden = output.new_zeros(*present.shape, output.shape[-1])
        hidden[rows, frames, groups] = output
        known = codes[..., 0] >= 0
        return Steps(hidden * present[..., None], present, known, vectors, latents, places)

    def _arrange(self, ids: torch.Tensor, batch: Mapping[str, Any]) -> torch.Tensor:
        """Ids or labels of any layout as (batch, frames, groups, codebooks), filled with <pad>."""
        is_code, depth = batch["time_ids"] >= 0, self.config.num_codebooks
        found = batch["codebook_ids"].flatten(1).amax(dim=1) + 1
        if (found != depth).any():
            raise ArgumentError(
                f"The tokens have {int(found[found != depth][0])} codebooks, and the model takes "
                f"{depth}; load the tokenizer with num_codebooks set to the smaller number, and "
                "build the model from that tokenizer."
            )
        place = [batch[key][is_code] for key in ("time_ids", "group_ids", "codebook_ids")]
        grid = ids.new_full((len(ids), *(int(index.max()) + 1 for index in place)), PAD)
        grid[is_code.nonzero()[:, 0], *place] = ids[is_code]
        return grid

    def _to_codes(self, ids: torch.Tensor) -> torch.Tensor:
        """(..., codebooks) ids to codes, which are -1 where an id is no code."""
        first, size = self.vocabulary.code_ids(0).start, self.vocabulary.codebook_size
        return torch.where(ids >= first, (ids - first) % size, -1)

    @torch.no_grad()
    def _look_up(self, codes: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The vectors and latents of (..., codebooks) codes; zero for a step of -1."""
        if not self.latent_size:
            raise ArgumentError("The model has no codec; build it with `from_tokenizer`.")
        known, codes = codes[..., :1] >= 0, codes.clamp(min=0)
        vectors = self.code_vectors[torch.arange(codes.shape[-1], device=codes.device), codes]
        # Each step is embedded alone, so that no codec can show it a later or a masked one.
        latents = self.codec.embed(codes.reshape(-1, codes.shape[-1], 1)) / self.latent_size
        latents = latents.view(*codes.shape[:-1], -1).to(vectors.dtype)
        return vectors * known[..., None], latents * known

    def _embed_places(self, frames: int, groups: int, batch: Mapping[str, Any]) -> torch.Tensor:
        """(batch, frames, groups, input width) for the batch's electrodes and positions."""
        limit = getattr(self.config.backbone, "max_position_embeddings", None)
        if limit and 0 < limit < frames:
            raise ArgumentError(
                f"There are {frames} frames, and the backbone has {limit} positions; take shorter "
                "windows, or raise its max_position_embeddings."
            )
        channels = self.places._embed_groups(batch["electrodes"], batch["positions"])
        times = self.places._embed_times(torch.arange(frames, device=channels.device))
        return channels[:, None, :groups] + times[:, None]

    def _join(
        self, vectors: torch.Tensor, latents: torch.Tensor, places: torch.Tensor
    ) -> torch.Tensor:
        """The backbone's input. asinh is linear for ordinary EEG, and tames artefacts."""
        return self.signal(torch.cat([vectors.flatten(-2), latents], dim=-1).asinh()) + places


AutoConfig.register(EEGConfig.model_type, EEGConfig)
AutoModel.register(EEGConfig, EEGModel)
