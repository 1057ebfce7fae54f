"""Optimizers that update only the rows that a gradient touches.

They take sparse and dense gradients alike, so one of them serves a whole model. A parameter that is listed twice steps
once. Repeated rows of a sparse gradient are merged, and a row whose sum is all zero does not step. For half parameters
the state is float32, and updates round stochastically, keyed by step and element. Under ``fully_shard`` the state is
sharded as its parameter is.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sampled import _slices
from torch_sampled._checks import require
from torch_sampled._compat.compiler import never_compiled
from torch_sampled._dtensor import empty_rows, is_spread, joint_norms, local, norms, or_neutral, spread_like
from torch_sampled._ops import ops, with_huge_pages

__all__ = ["LazyAdagrad", "LazyAdam", "clip_grad_norm_", "clip_grad_value_"]


def _state_dtype(param: Tensor) -> torch.dtype:
    return torch.promote_types(param.dtype, torch.float32)


def _empty_state(param: Tensor, shape: torch.Size) -> Tensor:
    if is_spread(param):
        return empty_rows(param, shape, _state_dtype(param))
    return with_huge_pages(param.new_empty(shape, dtype=_state_dtype(param)))


def _gradient(param: Any) -> Tensor:
    """A parameter's gradient, placed as the parameter is. A sum over ranks may have been left for later."""
    if is_spread(param) and param.grad.placements != param.placements:
        param.grad = spread_like(param.grad, param)
    return param.grad


class _LazyOptimizer(torch.optim.Optimizer):
    _state_names: tuple[str, ...]
    _deferrals: tuple[tuple[Tensor, Tensor], ...] = ()  # Parameters, each with what keeps its gradients deferred.

    def defer_gradients(self) -> None:
        """From now on, a sparse table whose groups have under 8 rows gets no gradient in memory.

        ``step`` sums a row's gradient and steps it while it is in cache, with the same bits. ``.grad`` has no rows, so
        scaling it by hand has no effect. A tied table, accumulation, clipping the table and ``GradScaler`` are errors.

        Whatever else would read the gradient still gets the ordinary one: a hook, ``autograd.grad`` or
        DistributedDataParallel. So do compiled graphs, and other devices than the CPU.
        """
        tables = [param for group in self.param_groups for param in group["params"] if not is_spread(param)]
        self._deferrals = tuple((table, ops._defer_gradients(table)) for table in tables if table.dim() == 2)
        self._step_supports_amp_scaling = bool(self._deferrals)  # So that GradScaler shows itself to step().

    def _state_shape(self, param: Tensor, group: dict[str, Any]) -> torch.Size:
        return param.shape[:1] if group.get("rowwise") else param.shape

    def _new_state(self, param: Tensor, group: dict[str, Any]) -> dict[str, Tensor]:
        shape, first = self._state_shape(param, group), group.get("initial_accumulator_value", 0)
        return {name: _empty_state(param, shape).fill_(first) for name in self._state_names}

    def _update(self, tensors: list[Tensor], step: int, group: dict[str, Any]) -> None:
        """``tensors`` are the parameter, its gradient and its state."""
        raise NotImplementedError

    def _check(self, group: dict[str, Any]) -> None:
        for name in ("lr", "eps", "weight_decay", "lr_decay", "initial_accumulator_value"):
            require(self, 0 <= group.get(name, 0) < math.inf, name, "finite and at least 0", group.get(name))
        for name in ("maximize", "amsgrad"):
            if group.get(name):
                raise ValueError(f"{type(self).__name__}: {name} is not supported.")
        betas = group.get("betas", (0, 0))
        require(self, len(betas) == 2 and all(0 <= beta < 1 for beta in betas), "betas", "two numbers in [0, 1)", betas)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self._check(self.defaults | param_group)
        params = param_group["params"]
        if not isinstance(params, set):  # The base class refuses a set, whose order is not stable.
            seen = {id(param) for group in self.param_groups for param in group["params"]}
            entries: dict[int, Any] = {}
            for entry in [params] if isinstance(params, Tensor) else params:
                entries.setdefault(id(entry[1] if isinstance(entry, tuple) else entry), entry)
            param_group["params"] = [entry for key, entry in entries.items() if key not in seen]
        super().add_param_group(param_group)
        _slices.watch(self)

    @never_compiled
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Updates the parameters that have a gradient, and returns the result of ``closure``."""
        if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                f"{type(self).__name__}: step() cannot be captured in a CUDA graph, since every replay would use this "
                "step's count and rounding. Capture the forward and backward passes, and call step() outside the graph."
            )
        for group in self.param_groups:
            self._check(group)
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if self._deferrals and vars(self).pop("found_inf", None) is not None:
            vars(self).pop("grad_scale", None)  # GradScaler removes both only after a step that returns.
            raise RuntimeError("defer_gradients: GradScaler cannot unscale or check a deferred gradient. Do not defer.")
        for table, _ in self._deferrals:
            ops._check_deferred_gradient(table)
        with torch.no_grad():
            for group in self.param_groups:
                for param in group["params"]:
                    if param.grad is not None:
                        state = self.state.get(param) or {"step": 0, **self._new_state(param, group)}
                        tensors = [param, param.grad, *map(state.__getitem__, self._state_names)]
                        if is_spread(param):
                            tensors = [local(tensor) for tensor in (param, _gradient(param), *tensors[2:])]
                        self._update(tensors, int(state["step"]) + 1, group)
                        state["step"] = int(state["step"]) + 1
                        self.state[param] = state
        return loss

    def _adopted(self, saved: dict[str, Any]) -> dict[str, Any]:
        """A state in this optimizer's terms. It may come from the PyTorch optimizer that this one replaces."""
        sizes = [[len(group["params"]) for group in groups] for groups in (self.param_groups, saved["param_groups"])]
        require(self, sizes[0] == sizes[1], "the size of each saved parameter group", str(sizes[0]), sizes[1])
        groups, states = [], {}
        for own, theirs in zip(self.param_groups, saved["param_groups"], strict=True):
            group = {name: own[name] for name in self.defaults if name in own} | theirs
            self._check(group)
            coupled = "betas" in own and theirs.get("decoupled_weight_decay") is False and theirs["weight_decay"] != 0
            require(self, not coupled, "the saved weight_decay", "0, or decoupled as in AdamW", "Adam's L2 penalty")
            groups.append(group)
            for key, param in zip(theirs["params"], own["params"], strict=True):
                # torch.distributed.checkpoint loads a plain number, such as the step, under the key as text.
                if state := saved["state"].get(key, {}) | saved["state"].get(str(key), {}):
                    names = ["step", *self._state_names]
                    require(self, all(name in state for name in names), "the saved state", str(names), list(state))
                    states[key] = state | {name: self._fitted(state[name], param, group) for name in names[1:]}
        return saved | {"param_groups": groups, "state": states}

    def _fitted(self, value: Tensor, param: Tensor, group: dict[str, Any]) -> Tensor:
        shape = self._state_shape(param, group)
        if value.shape == param.shape != shape:
            value = value.flatten(1).mean(1)
        require(self, value.shape == shape, "the shape of a saved state", str(list(shape)), list(value.shape))
        return value

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # The base class casts state to its parameter's dtype, so the tensors go round it.
        saved: dict[str, Any] = {}

        def set_aside(_: torch.optim.Optimizer, final: dict[str, Any]) -> dict[str, Any]:
            saved.update(self._adopted(final))
            return saved | {"state": {key: {"step": int(state["step"])} for key, state in saved["state"].items()}}

        def restore(_: torch.optim.Optimizer) -> None:
            for saved_group, group in zip(saved["param_groups"], self.param_groups, strict=True):
                for key, param in zip(saved_group["params"], group["params"], strict=True):
                    for name in self._state_names if key in saved["state"] else ():
                        value = saved["state"][key][name]
                        room = self.state[param][name] = _empty_state(param, value.shape)
                        local(room).copy_(local(spread_like(value, room)))

        with (
            self.register_load_state_dict_pre_hook(set_aside),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)


class LazyAdam(_LazyOptimizer):
    """AdamW's formula on the rows that a gradient touches.

    A parameter has one step count. A row that was left out does not catch up on its moments or its weight decay.
    It also loads the state of ``AdamW``, ``SparseAdam``, and ``Adam`` without weight decay.

    Example:
        >>> import torch, torch_sampled as ts
        >>> table = torch.nn.Embedding.from_pretrained(torch.zeros(3, 1), freeze=False, sparse=True)
        >>> optimizer = ts.optim.LazyAdam(table.parameters(), lr=0.1)
        >>> table(torch.tensor([1])).sum().backward()
        >>> optimizer.step()
        >>> table.weight.detach().flatten()
        tensor([ 0.0000, -0.1000,  0.0000])
    """

    _state_names = ("exp_avg", "exp_avg_sq")

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay})

    def _update(self, tensors: list[Tensor], step: int, group: dict[str, Any]) -> None:
        settings = (group["lr"], group["eps"], group["weight_decay"], *group["betas"])
        ops._lazy_step(*tensors, step, *map(float, settings), False)


class LazyAdagrad(_LazyOptimizer):
    """Adagrad's formula on the rows that a gradient touches.

    ``rowwise`` keeps one sum for each row, of the mean squared gradient, so the state of a table is V numbers. It also
    loads the state of ``Adagrad``.
    """

    _state_names = ("sum",)

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-2,
        lr_decay: float = 0.0,
        weight_decay: float = 0.0,
        initial_accumulator_value: float = 0.0,
        eps: float = 1e-10,
        *,
        rowwise: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "lr_decay": lr_decay,
            "weight_decay": weight_decay,
            "initial_accumulator_value": initial_accumulator_value,
            "eps": eps,
            "rowwise": rowwise,
        }
        super().__init__(params, defaults)

    def _update(self, tensors: list[Tensor], step: int, group: dict[str, Any]) -> None:
        lr = float(group["lr"]) / (1 + (step - 1) * group["lr_decay"])
        ops._lazy_step(*tensors, None, step, lr, group["eps"], group["weight_decay"], 0.0, 0.0, group["rowwise"])


def _gradient_values(op: str, parameters: Tensor | Iterable[Tensor]) -> dict[Tensor, Tensor]:
    """The values of each parameter's gradient, with the repeated rows of a sparse one merged. They may be none."""
    grads = {}
    for param in [parameters] if isinstance(parameters, Tensor) else parameters:
        if param.grad is not None and param.grad.is_sparse:
            ops._refuse_deferred_gradient(param, op)
            param.grad = param.grad.coalesce()
            grads[param] = param.grad._values()
        else:
            grads[param] = torch.empty(0) if param.grad is None else _gradient(param)
    return grads


@torch.no_grad()
def clip_grad_value_(parameters: Tensor | Iterable[Tensor], clip_value: float) -> None:
    """``torch.nn.utils.clip_grad_value_`` for sparse and dense gradients. Repeated rows are merged first."""
    require("clip_grad_value_", clip_value >= 0, "clip_value", "at least 0", clip_value)
    for grad in _gradient_values("clip_grad_value_", parameters).values():
        local(grad).clamp_(-clip_value, clip_value)


@torch.no_grad()
def clip_grad_norm_(
    parameters: Tensor | Iterable[Tensor],
    max_norm: float,
    norm_type: float | str = 2.0,
    error_if_nonfinite: bool = False,
) -> Tensor:
    """``torch.nn.utils.clip_grad_norm_`` for sparse and dense gradients. Returns the norm before clipping.

    Repeated rows of a sparse gradient are merged first, and a parameter that is listed twice counts once. A sharded
    layer counts with the slices of all its ranks, so they must call this together.
    """
    require("clip_grad_norm_", max_norm >= 0, "max_norm", "at least 0", max_norm)
    order, values = float(norm_type), _gradient_values("clip_grad_norm_", parameters)
    grads, owners = [grad for grad in values.values() if grad.numel() > 0], _slices.owners()

    def norm(grad: Tensor) -> Tensor:
        return torch.linalg.vector_norm(grad, order, dtype=_state_dtype(grad))

    each = norms([grad for param, grad in values.items() if grad.numel() > 0 and param not in owners], order, norm)
    for param in filter(owners.__contains__, values):  # A rank without a gradient must take part too.
        own = norm(or_neutral(values[param], order)).item()
        by_rank = owners[param]._ranks.share([own], param.device).T
        each.append(joint_norms(by_rank, order)[0].to(_state_dtype(param)))
    if not each:
        return torch.tensor(0.0)
    device = (grads or each)[0].device
    total: Tensor = torch.linalg.vector_norm(torch.stack([part.to(device) for part in each]), order)
    if error_if_nonfinite and not total.isfinite():
        raise RuntimeError(f"clip_grad_norm_: the gradients' norm is {total.item()}, so they cannot be clipped.")
    factor = (max_norm / (total + 1e-6)).clamp(max=1.0)
    for grad in grads:
        local(grad).mul_(factor.to(grad.device))
    return total
