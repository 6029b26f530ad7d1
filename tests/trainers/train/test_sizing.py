import pytest
import torch

from torchsr.trainers.train.sizing import shapes_only

CALLS = [
    lambda: torch.zeros(2, 3),
    lambda: torch.ones((2, 3), dtype=torch.bool),
    lambda: torch.full((2, 3), 1),
    lambda: torch.full((2,), True),
    lambda: torch.full([2], 0.5, dtype=torch.float64),
    lambda: torch.arange(3, 8),
    lambda: torch.arange(0.0, 1.0, 0.25),
    lambda: torch.eye(3).repeat(2, 1, 4),
    lambda: torch.full_like(torch.arange(4), 2.5),
    lambda: torch.zeros_like(torch.arange(4), dtype=torch.int8).fill_(1),
    lambda: torch.arange(4)[:, None] * torch.ones(3, dtype=torch.float64),
    lambda: torch.ones(3) + torch.ones((), dtype=torch.float64),
    lambda: torch.arange(4).div(2),
    lambda: torch.div(torch.arange(4), 2, rounding_mode="floor"),
    lambda: torch.arange(4).clamp(min=0.5),
    lambda: (torch.arange(4) >> 2) ^ 1,
    lambda: torch.nn.Linear(3, 5).weight * 2,
]


@pytest.mark.parametrize("call", CALLS)
def test_a_result_has_the_real_shape_and_type_and_no_memory(call):
    with shapes_only():
        blank = call()
    assert blank.is_meta and (blank.shape, blank.dtype) == (call().shape, call().dtype)


def test_a_tensor_that_is_made_for_the_cpu_keeps_its_numbers():
    with shapes_only():
        assert (torch.arange(3, device="cpu") + 1).tolist() == [1, 2, 3]
