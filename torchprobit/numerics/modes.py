"""PyTorch's default modes, whatever the caller has set for a network of their own."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch


@contextmanager
def default_modes() -> Iterator[None]:
    """Turn off inference mode, autocast, and TF32 or bfloat16 in float32 products. It also works as a decorator."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():  # Autograd could use none of the tensors made in it, even later.
            has_gradients = torch.is_grad_enabled()
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.set_grad_enabled(has_gradients))
        for device in "cpu", "cuda":
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        # PyTorch 2.9 added a setting for each backend, and refuses to tell the older one if the two disagree.
        backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
        lowered = [each for each in backends if getattr(each, "fp32_precision", None) in ("tf32", "bf16")]
        for backend in lowered:
            stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)  # type: ignore[union-attr]
        with suppress(RuntimeError):
            if (level := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, level)
                torch.set_float32_matmul_precision("highest")
        for backend in lowered:
            backend.fp32_precision = "ieee"  # type: ignore[union-attr]
        yield
