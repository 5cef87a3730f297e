"""The lapped codec."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch

from ..spectral.fitting import FitSettings
from .coder import LappedCoder
from .config import LappedConfig
from .fitting import fit_tables


class LappedCodec(LappedCoder):
    """Codes each frame of an MDCT alone, in stages. docs/lapped.md says what its tokens mean."""

    config: LappedConfig

    @torch.no_grad()
    def fit(
        self,
        batches: Iterator[torch.Tensor],
        settings: Mapping[str, Any],
        report: Callable[[str], None],
    ) -> None:
        fitted = LappedCoder(self.config)
        fit_tables(fitted, batches, FitSettings.from_recipe(settings), report)
        self.load_state_dict(fitted.state_dict())
