"""The other ways to train many small models. Each returns one model's logits function per trained model."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

BATCH = 32
Scorer = Callable[[np.ndarray], np.ndarray]


def torch_loop(x: np.ndarray, y: np.ndarray, draws: np.ndarray, hidden: tuple[int, ...], epochs: int) -> list[Scorer]:
    """One model after another, as the papers' code does, though without a DataLoader's overhead."""
    torch.set_num_threads(1)  # Faster than several at this size.
    return [_torch_model(torch.from_numpy(x[rows]), torch.from_numpy(y[rows]).long(), hidden, epochs) for rows in draws]


def _torch_model(x: torch.Tensor, y: torch.Tensor, hidden: tuple[int, ...], epochs: int) -> Scorer:
    layers = [(torch.nn.Linear(*shape), torch.nn.ReLU()) for shape in pairwise((x.shape[1], *hidden, 2))]
    model = torch.nn.Sequential(*[part for layer in layers for part in layer][:-1])
    torch_train(model, x, y, epochs)
    return lambda rows: model(torch.from_numpy(rows)).diff().detach().numpy()[:, 0]


def torch_train(model: torch.nn.Module, x: torch.Tensor, y: torch.Tensor, epochs: int) -> None:
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-3)
    for _ in range(epochs):
        for batch in torch.randperm(len(x)).split(BATCH):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
            optimizer.step()


def sklearn_loop(x: np.ndarray, y: np.ndarray, draws: np.ndarray, hidden: tuple[int, ...], epochs: int) -> list[Scorer]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        models = [
            MLPClassifier(hidden, alpha=0, batch_size=BATCH, max_iter=epochs, tol=0).fit(x[rows], y[rows])
            for rows in draws
        ]
    return [lambda rows, model=model: model.predict_proba(rows)[:, 1] for model in models]


def torch_batched(
    x: np.ndarray,
    y: np.ndarray,
    draws: np.ndarray,
    hidden: tuple[int, ...],
    epochs: int,
    *,
    chunk: int,
    workers: int,
    threads: int,
    device: str = "cpu",
) -> list[Scorer]:
    """``bmm`` with a hand-written backward pass, one flat vector under fused Adam, and one visiting order.

    The cores are used either as ``threads`` inside each operation, or as ``workers`` that take a chunk each.
    """
    table, labels = torch.from_numpy(x).to(device), torch.from_numpy(y).float().to(device)

    def train(start: int) -> list[Scorer]:
        torch.set_num_threads(threads)
        own = torch.from_numpy(draws[start : start + chunk]).long().to(device)
        return _torch_chunk(table, labels, own, hidden, epochs)

    with ThreadPoolExecutor(workers) as pool:
        return [scorer for part in pool.map(train, range(0, len(draws), chunk)) for scorer in part]


@torch.no_grad()
def _torch_chunk(
    table: torch.Tensor, labels: torch.Tensor, draws: torch.Tensor, hidden: tuple[int, ...], epochs: int
) -> list[Scorer]:
    models, device = len(draws), table.device
    shapes = [(models, rows, out) for inputs, out in pairwise((table.shape[1], *hidden, 2)) for rows in (inputs, 1)]
    sizes = [int(np.prod(shape)) for shape in shapes]
    flat = torch.zeros(sum(sizes), device=device)
    flat.grad = torch.zeros_like(flat)
    weights, grads = (
        [part.view(shape) for part, shape in zip(vector.split(sizes), shapes, strict=True)]
        for vector in (flat, flat.grad)
    )
    for kernel in weights[::2]:
        kernel.normal_(std=kernel.shape[1] ** -0.5)
    optimizer = torch.optim.Adam([flat], lr=1e-3, fused=True)
    signs = torch.tensor([-1.0, 1.0], device=device) / BATCH

    def forward(x: torch.Tensor, layers: list[torch.Tensor]) -> list[torch.Tensor]:
        outs = [x]
        for depth in range(0, len(layers), 2):
            out = torch.baddbmm(layers[depth + 1], outs[-1], layers[depth])
            outs.append(out.relu_() if depth + 2 < len(layers) else out)
        return outs

    order = torch.cat([torch.randperm(draws.shape[1]) for _ in range(epochs)]).to(device)
    for places in order[: len(order) // BATCH * BATCH].view(-1, BATCH):
        index = draws.index_select(1, places).view(-1)
        *inputs, logits = forward(table.index_select(0, index).view(models, BATCH, -1), weights)
        error = (logits.diff().sigmoid_() - labels.index_select(0, index).view(models, BATCH, 1)) * signs
        for depth in reversed(range(len(inputs))):
            torch.bmm(inputs[depth].mT, error, out=grads[2 * depth])
            torch.sum(error, 1, keepdim=True, out=grads[2 * depth + 1])
            if depth:
                error = torch.ops.aten.threshold_backward(torch.bmm(error, weights[2 * depth].mT), inputs[depth], 0)
        optimizer.step()
    if device.type == "cuda":
        torch.cuda.synchronize(device)

    def scorer(model: int) -> Scorer:
        own = [layer[model : model + 1] for layer in weights]
        return lambda rows: forward(torch.from_numpy(rows)[None].to(device), own)[-1].diff().cpu().numpy()[0, :, 0]

    return [scorer(model) for model in range(models)]
