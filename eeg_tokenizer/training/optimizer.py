"""Adam, or Muon with Adam, behind one step and a state that is only tensors."""

from collections.abc import Callable, Mapping

import torch
from torch import nn

from .recipe import Recipe

_ADAM_RATE_BESIDE_MUON = 0.25
_MUON_LAYERS = (nn.Conv1d, nn.ConvTranspose1d, nn.Linear)
_MUON_MOMENTUM = 0.95
_NEWTON_SCHULZ_ROUNDS = 5
_NEWTON_SCHULZ_COEFFICIENTS = (3.4445, -4.775, 2.0315)


class Optimizer:
    def __init__(
        self,
        model: nn.Module,
        kind: str,
        recipe: Recipe,
        average: Callable[[torch.Tensor], torch.Tensor],
    ) -> None:
        """`average` gives a tensor's mean over the processes."""
        self._parameters = [p for p in model.parameters() if p.requires_grad]
        self._max_norm, self._average = recipe.max_gradient_norm, average
        kernels = _kernels(model) if kind == "muon" else set()
        # Muon takes matrices only, so it gets each kernel as a flat view of the same memory.
        self._views = [p.detach().flatten(1) if p in kernels else p for p in self._parameters]
        pairs = list(zip(self._parameters, self._views, strict=True))
        adam = torch.optim.AdamW(
            [parameter for parameter, view in pairs if view is parameter],
            betas=(recipe.betas[0], recipe.betas[1]),
            weight_decay=recipe.weight_decay,
            fused=True,
        )
        self._parts: list[tuple[torch.optim.Optimizer, float]] = [(adam, 1.0)]
        if kernels:
            matrices = [view for parameter, view in pairs if view is not parameter]
            muon = _Muon(matrices, {"weight_decay": recipe.weight_decay})
            self._parts = [(adam, _ADAM_RATE_BESIDE_MUON), (muon, 1.0)]

    def gradient(self, loss: torch.Tensor, keep_graph: bool = False) -> torch.Tensor:
        """The gradient of all parameters as one vector, averaged over the processes."""
        parts = torch.autograd.grad(
            loss, self._parameters, retain_graph=keep_graph, materialize_grads=True
        )
        return self._average(torch.cat([part.reshape(-1) for part in parts]))

    def step(self, gradient: torch.Tensor, learning_rate: float) -> None:
        if self._max_norm:
            gradient *= (self._max_norm / gradient.norm()).clamp(max=1)
        parts = gradient.split([view.numel() for view in self._views])
        for view, part in zip(self._views, parts, strict=True):
            view.grad = part.view_as(view)
        for optimizer, factor in self._parts:
            optimizer.param_groups[0]["lr"] = factor * learning_rate
            optimizer.step()
            optimizer.zero_grad()

    def state_dict(self) -> dict[str, torch.Tensor]:
        return {
            f"{part}.{index}.{name}": tensor
            for part, (optimizer, _) in enumerate(self._parts)
            for index, state in optimizer.state_dict()["state"].items()
            for name, tensor in state.items()
        }

    def load_state_dict(self, tensors: Mapping[str, torch.Tensor]) -> None:
        states: list[dict[int, dict[str, torch.Tensor]]] = [{} for _ in self._parts]
        for key, tensor in tensors.items():
            part, index, name = key.split(".")
            states[int(part)].setdefault(int(index), {})[name] = tensor
        for (optimizer, _), state in zip(self._parts, states, strict=True):
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})


class _Muon(torch.optim.Optimizer):
    """Muon (Jordan et al. 2024): a step along the momentum, with its singular values made equal.

    `torch.optim.Muon` does this in bfloat16 alone, which is very slow on most processors.
    """

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for matrix in group["params"]:
            momentum = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
            momentum.lerp_(matrix.grad, 1 - _MUON_MOMENTUM)
            direction = _orthogonalize(matrix.grad.lerp(momentum, _MUON_MOMENTUM))
            rate = group["lr"] * max(1, matrix.shape[0] / matrix.shape[1]) ** 0.5
            matrix.mul_(1 - group["lr"] * group["weight_decay"]).sub_(direction, alpha=rate)


def _orthogonalize(matrix: torch.Tensor) -> torch.Tensor:
    """Bring the singular values near 1, by a Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalize(matrix.T).T
    linear, cubic, quintic = _NEWTON_SCHULZ_COEFFICIENTS
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(_NEWTON_SCHULZ_ROUNDS):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(
            gram.addmm(gram, gram, beta=cubic, alpha=quintic), matrix, beta=linear
        )
    return matrix


def _kernels(model: nn.Module) -> set[torch.Tensor]:
    """The weights that map many features to many."""
    weights = (layer.weight for layer in model.modules() if isinstance(layer, _MUON_LAYERS))
    return {w for w in weights if isinstance(w, nn.Parameter) and min(w.shape[:2]) > 1}
