"""From a user's seed to a generator."""

import numpy as np
import torch

from torchprobit.errors import require_seed


def seeded(seed: int, device: torch.device | str = "cpu") -> torch.Generator:
    """PyTorch's CPU generator ignores all but a seed's low 32 bits, so a longer seed is first hashed to 32 bits."""
    require_seed(seed)
    short = seed if seed < 2**32 else np.random.SeedSequence(int(seed)).generate_state(1)[0]
    return torch.Generator(device).manual_seed(int(short))
