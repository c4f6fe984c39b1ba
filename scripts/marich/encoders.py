"""Frozen pretrained encoders for the ResNet18 and BERT experiments. Needs the ``encoders`` extra.

Embeddings are cached under ``~/.cache/jaxcpi/embeddings``, by a hash of the inputs and the settings.
"""

import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

RESNET, IMAGE_SIDE = "timm/resnet18.a1_in1k", 128
BERT, TOKENS = "google-bert/bert-base-uncased", 48
_BATCH = 64


def embed_images(images: np.ndarray) -> np.ndarray:
    """ResNet18's 512 pooled features of uint8 color images [rows, height, width, 3]."""
    return _cached(f"{RESNET} {IMAGE_SIDE} {images.shape}".encode() + images.tobytes(), lambda: _resnet(images))


def embed_texts(texts: Sequence[str]) -> np.ndarray:
    """The mean of BERT's last layer over each text's first tokens."""
    return _cached("\0".join([f"{BERT} {TOKENS}", *texts]).encode(), lambda: _bert(texts))


def _cached(content: bytes, compute: Callable[[], np.ndarray]) -> np.ndarray:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcpi" / "embeddings"
    path = folder / f"{hashlib.sha256(content).hexdigest()[:32]}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, compute())
        partial.replace(path)
    return np.load(path)


def _resnet(images: np.ndarray) -> np.ndarray:
    # Written out here because timm imports torchvision, whose PyPI build does not load beside PyTorch's CPU build.
    import torch
    import torch.nn.functional as functional
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    weights = load_file(hf_hub_download(RESNET, "model.safetensors"))

    def convolve(x: Any, conv: str, norm: str, stride: int) -> Any:
        gain = weights[f"{norm}.weight"] * (weights[f"{norm}.running_var"] + 1e-5).rsqrt()
        kernel = weights[f"{conv}.weight"] * gain[:, None, None, None]
        bias = weights[f"{norm}.bias"] - gain * weights[f"{norm}.running_mean"]
        return functional.conv2d(x, kernel.bfloat16(), bias.bfloat16(), stride, kernel.shape[-1] // 2)

    def block(x: Any, name: str) -> Any:
        halves = f"{name}.downsample.0.weight" in weights
        inner = convolve(x, f"{name}.conv1", f"{name}.bn1", 2 if halves else 1).relu()
        skip = convolve(x, f"{name}.downsample.0", f"{name}.downsample.1", 2) if halves else x
        return (convolve(inner, f"{name}.conv2", f"{name}.bn2", 1) + skip).relu()

    mean, spread = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])  # ImageNet's, as in training.
    features = []
    with torch.inference_mode():
        for batch in torch.tensor(images).split(_BATCH):
            x = ((batch / 255 - mean) / spread).permute(0, 3, 1, 2)
            x = functional.interpolate(x, IMAGE_SIDE, mode="bilinear").bfloat16()
            x = functional.max_pool2d(convolve(x, "conv1", "bn1", 2).relu(), 3, 2, 1)
            for stage in range(1, 5):
                x = block(block(x, f"layer{stage}.0"), f"layer{stage}.1")
            features.append(x.float().mean((2, 3)).numpy())
    return np.concatenate(features)


def _bert(texts: Sequence[str]) -> np.ndarray:
    import torch
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(BERT)
    model = AutoModel.from_pretrained(BERT, dtype=torch.bfloat16).eval()
    features = []
    with torch.inference_mode():
        for start in range(0, len(texts), _BATCH):
            batch = list(texts[start : start + _BATCH])
            tokens = tokenizer(batch, truncation=True, max_length=TOKENS, padding="max_length", return_tensors="pt")
            mask = tokens["attention_mask"][..., None]
            features.append(((model(**tokens).last_hidden_state.float() * mask).sum(1) / mask.sum(1)).numpy())
    return np.concatenate(features)
