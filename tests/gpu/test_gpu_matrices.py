"""Factorizing on the device, against dense algebra in float64 and against the CPU."""

import pytest
import torch
from device import DEVICE, allowing_tf32, logged, on_device, only_simulated, without_float64
from hypothesis import given, settings
from reference import dense, error_of, random_factors, relative, split_errors
from strategies import chainable, exact_dtypes, seeds

import torchbutterfly as tb
from torchbutterfly import Architecture

ops = torch.ops.torchbutterfly
BASES = Architecture.shared_bases(64, 48, (4, 4), 9)


def factorized(matrix, chain, **options):
    moved = {k: v.to(DEVICE) if torch.is_tensor(v) else v for k, v in options.items()}
    found = tb.factorize(matrix.to(DEVICE), chain, **moved)
    assert found.device == DEVICE
    return found


def covariance(size, decay=0.9):
    x = torch.randn(4 * size, size) * decay ** torch.arange(size) @ torch.randn(size, size)
    return x.T @ x / len(x) + 1e-3 * torch.eye(size)


def weighted_error(found, matrix, output_cov, input_cov):
    error = found.to("cpu").to_dense().double() - matrix
    return float((output_cov.double() @ error * (error @ input_cov.double())).sum())


@settings(max_examples=30)
@given(chainable(), exact_dtypes, seeds)
def test_small_blocks(chain, dtype, seed):
    torch.manual_seed(seed)
    matrix = torch.randn(chain.shape, dtype=dtype)
    expected = error_of(tb.factorize(matrix, chain), matrix)
    found = error_of(factorized(matrix, chain).to("cpu"), matrix)
    assert found == pytest.approx(expected, abs=50 * torch.finfo(dtype).eps * float(matrix.norm()))


@pytest.mark.parametrize("dtype", [torch.float, torch.double, torch.cfloat], ids=str)
@pytest.mark.parametrize(
    "chain", [Architecture.low_rank(400, 300, 40), Architecture.monarch(520, 540, (2, 2), 30)]
)
def test_large_blocks_are_optimal_and_certified(chain, dtype):
    matrix = torch.randn(chain.shape, dtype=dtype)
    (best,) = split_errors(matrix, chain)
    found = factorized(matrix, chain)
    certificate = tb.certify(matrix.to(DEVICE), found)
    assert certificate.error == pytest.approx(error_of(found.to("cpu"), matrix), rel=1e-12)
    assert certificate.error == pytest.approx(best, rel=1e-6)
    assert best * (1 - 1e-9) < certificate.lower_bound <= best
    assert certificate.error <= certificate.upper_bound


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float, 1e-6), (torch.double, 1e-12)], ids=str)
def test_an_exact_product_is_found_under_tf32_and_autocast(dtype, limit):
    chain = Architecture.low_rank(400, 300, 40)
    left, right = random_factors(chain)
    matrix = dense([left * 0.7 ** torch.arange(40)[:, None], right]).to(dtype)
    with allowing_tf32(), torch.autocast(DEVICE.type, torch.bfloat16):
        found = factorized(matrix, chain, input_cov=torch.eye(300, dtype=dtype) + 0.001)
        assert tb.is_butterfly(matrix.to(DEVICE), chain)
    assert error_of(found.to("cpu"), matrix) < limit * float(matrix.norm())


@pytest.mark.parametrize("dtype", [torch.float, torch.double], ids=str)
def test_refining_under_tf32_does_as_well_as_on_the_cpu(dtype):
    matrix, output_cov, input_cov = (
        x.to(dtype) for x in (torch.randn(64, 48), covariance(64), covariance(48))
    )
    options = {"output_cov": output_cov, "input_cov": input_cov, "refine": 12}
    with allowing_tf32():
        found = weighted_error(factorized(matrix, BASES, **options), matrix, output_cov, input_cov)
    expected = weighted_error(tb.factorize(matrix, BASES, **options), matrix, output_cov, input_cov)
    assert found == pytest.approx(expected, rel=0.01)


def test_refining_what_is_exact_already_keeps_it():
    """Its steps would divide zero by zero, and a device takes them all the same."""
    for matrix in (torch.ones(64, 48), torch.eye(64, 48) * (torch.arange(48) < 5)):
        assert error_of(factorized(matrix, BASES, refine=3).to("cpu"), matrix) < 1e-4


def test_padding_maps_and_operands_on_two_devices():
    matrix, chain = torch.randn(30, 30), Architecture.square_dyadic(32)
    found = factorized(matrix, chain, input_cov=torch.ones(30))
    expected = tb.certify(matrix, tb.factorize(matrix, chain))
    for A, B in ((matrix.to(DEVICE), found.to("cpu")), (matrix, found)):
        certificate = tb.certify(A, B)
        assert certificate.error == pytest.approx(expected.error, rel=1e-4)
        assert certificate.lower_bound == pytest.approx(expected.lower_bound, rel=1e-9)


def test_the_algebra_of_calibration():
    matrix, output_cov, input_cov = torch.randn(40, 100), covariance(40), covariance(100, 0.97)
    with allowing_tf32():
        order, losses = ops.elimination_order(*on_device([matrix, output_cov, input_cov]))
        places = ops.group_rows(matrix.T.to(DEVICE), 4)
    expected_order, expected_losses = ops.elimination_order(matrix, output_cov, input_cov)
    assert torch.equal(order.cpu(), expected_order)
    assert relative(losses.cpu(), expected_losses) < 1e-4
    assert (places.cpu() // 25 == ops.group_rows(matrix.T, 4) // 25).float().mean() > 0.9


@only_simulated
def test_a_device_with_no_float64():
    matrix, chain = torch.randn(300, 280), Architecture.low_rank(300, 280, 20)
    with without_float64():
        certificate = tb.certify(matrix.to(DEVICE), factorized(matrix, chain))
        ops.elimination_order(*on_device([matrix[:9, :20], covariance(9), covariance(20)]))
    assert certificate.error == pytest.approx(split_errors(matrix, chain)[0], rel=1e-4)


@only_simulated
def test_large_blocks_stay_on_the_device_and_small_ones_leave_it():
    for size, expected in ((300, 2), (100, 0)):
        matrix = torch.randn(size, size).to(DEVICE)
        with logged() as entries:
            tb.certify(matrix, tb.factorize(matrix, Architecture.low_rank(size, size, 9)))
        assert entries.count("_linalg_eigh") == expected
        assert not {"_linalg_svd", "linalg_qr"} & set(entries)


@only_simulated
def test_a_sweep_waits_once_and_a_check_once():
    matrix, output_cov, input_cov = on_device([torch.randn(64, 48), covariance(64), covariance(48)])

    def waits(sweeps):
        with logged() as entries:
            tb.factorize(matrix, BASES, output_cov=output_cov, input_cov=input_cov, refine=sweeps)
        return entries.count("wait")

    # Every fourth sweep is checked, and the one before momentum starts.
    assert 8 <= waits(12) - waits(4) <= 8 + 3
