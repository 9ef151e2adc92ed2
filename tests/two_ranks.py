"""Run by test_distributed.py under torchrun. Each check prints its name when it has passed."""

import copy
import os
import warnings

import pytest
import torch
from helpers import converted, correlated, mlp
from reference import relative
from torch import distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close

import torchbutterfly as tb
from torchbutterfly._compress import pipeline


def layers():
    # Index maps, and axes of size 1.
    return nn.Sequential(tb.ButterflyLinear(37, 64), nn.Tanh(), tb.ButterflyLinear(64, 21))


def one_process(model, x):
    return list(torch.autograd.grad(model(x).square().mean(), list(model.parameters())))


def ddp(rank):
    model, x = layers(), torch.randn(2, 8, 37)
    expected = one_process(model, x)
    wrapped = nn.parallel.DistributedDataParallel(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        wrapped(x[rank]).square().mean().backward()
    assert_close([p.grad for p in model.parameters()], expected)


def fsdp(rank):
    with torch.device("meta"):
        model = layers()
    mesh = dist.init_device_mesh("cpu", (2,))
    for module in (model[0], model[2], model):
        fully_shard(module, mesh=mesh)
    model.to_empty(device="cpu")
    for layer in model[::2]:
        layer.reset_parameters()
    whole, x = layers(), torch.randn(2, 8, 37)
    dist.broadcast(x, 0)
    for plain, sharded in zip(whole.parameters(), model.parameters(), strict=True):
        plain.data.copy_(sharded.full_tensor())
    model(x[rank]).square().mean().backward()
    assert_close([p.grad.full_tensor() for p in model.parameters()], one_process(whole, x))


def shared_compress(rank):
    model, batches = mlp(), correlated(21, 32)
    dense, alone, solved = copy.deepcopy(model), copy.deepcopy(model), []
    with pytest.MonkeyPatch.context() as patch:
        solve = pipeline.regressed
        patch.setattr(pipeline, "regressed", lambda *a: solved.append(1) or solve(*a))
        report = tb.compress(model, 0.25, calibration=batches[rank::2], distributed=True)
        shared = len(solved)
        tb.compress(alone, 0.25, calibration=batches, distributed=False)
    assert 0 < shared < 0.7 * (len(solved) - shared)
    states = [None, None]
    dist.all_gather_object(states, (model.state_dict(), report.to_dict()))
    assert_close(states[0][0], states[1][0], rtol=0, atol=0)
    assert states[0][1] == states[1][1]
    x = torch.cat(correlated(10, 32))
    assert relative(model(x), dense(x)) < 1.3 * relative(alone(x), dense(x))


def shared_distill(rank):
    teacher, x = mlp(), torch.cat(correlated(5, 32))
    student = copy.deepcopy(teacher)
    tb.compress(student, 0.25, calibration=None)
    before = relative(student(x), teacher(x))
    tb.distill(nn.parallel.DistributedDataParallel(student), teacher, correlated(200, 32)[rank::2])
    states = [None, None]
    dist.all_gather_object(states, student.state_dict())
    assert_close(states[0], states[1], rtol=0, atol=0)
    assert relative(student(x), teacher(x)) < 0.8 * before


def shared_failure(rank):
    model, batches = mlp(), correlated(3, 32)
    with pytest.raises((RuntimeError, ValueError), match="no batches"):
        tb.compress(model, 0.25, calibration=batches if rank else [], distributed=True)
    with pytest.raises(ValueError, match="ranks differ"):
        tb.compress(model, 0.25 + rank / 10, calibration=None, distributed=True)
    if rank == 0:  # alone, so it must not wait for the other
        with pytest.raises(ValueError, match=r"distributed=True.*distributed=False"):
            tb.compress(model, 0.25, calibration=batches)
        with pytest.raises(ValueError, match=r"distributed=True.*distributed=False"):
            tb.estimate(model, calibration=batches)
        assert list(tb.estimate(model, calibration=batches, keeps=[0.5], distributed=False))
    assert not converted(model)


if __name__ == "__main__":
    dist.init_process_group("gloo")
    for check in (ddp, fsdp, shared_compress, shared_distill, shared_failure):
        torch.manual_seed(0)
        check(dist.get_rank())
        dist.barrier()
        if dist.get_rank() == 0:
            print(check.__name__, flush=True)
    dist.destroy_process_group()
    # FSDP's mesh keeps Gloo's threads alive. One that frees a tensor while Python shuts down
    # aborts the process (https://github.com/pytorch/pytorch/pull/179291), so that is skipped.
    os._exit(0)
