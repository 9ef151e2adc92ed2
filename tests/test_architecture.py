import copy
import itertools
import pickle

import pytest
import torch
from hypothesis import given
from reference import dense, random_factors, support
from strategies import chainable, chains

import torchbutterfly as tb
from torchbutterfly import Architecture, Pattern


def test_a_pattern_is_a_tuple():
    pattern = Pattern(2, 3, 5, 7)
    assert pattern == (2, 3, 5, 7)
    assert (pattern.shape, pattern.num_params) == ((42, 70), 210)
    with pytest.raises(AttributeError):
        pattern.a = 1


def test_an_architecture_is_a_value():
    chain = Architecture.monarch(12, 8, (3, 2), 2)
    for other in (
        pickle.loads(pickle.dumps(chain)),
        copy.deepcopy(chain),
        Architecture(list(chain)),
    ):
        assert (other, hash(other), type(other[0])) == (chain, hash(chain), Pattern)


@pytest.mark.parametrize(
    ("built", "patterns"),
    [
        (Architecture.low_rank(5, 7, 2), [(1, 5, 2, 1), (1, 2, 7, 1)]),
        (Architecture.monarch(3072, 768, (4, 4), 36), [(1, 768, 144, 4), (4, 144, 192, 1)]),
        (Architecture.monarch(10, 7, (4, 2)), [(1, 3, 2, 4), (2, 4, 4, 1)]),
        (Architecture.square_dyadic(8), [(1, 2, 2, 4), (2, 2, 2, 2), (4, 2, 2, 1)]),
        (Architecture.kaleidoscope(4), [(1, 2, 2, 2), (2, 2, 2, 1), (2, 2, 2, 1), (1, 2, 2, 2)]),
        (
            Architecture.deformable([(8, 12, 2, 3, 2), (12, 4, 6, 2, 1)]),
            [(2, 2, 3, 2), (2, 6, 2, 1)],
        ),
        (Architecture.shared_bases(12, 8, (3, 2), 5), [(3, 4, 5, 1), (1, 3, 2, 5), (2, 5, 4, 1)]),
        (
            Architecture.from_factors((8, 4, 4, 8), (8, 4, 4, 8), (4, 4, 4)),
            [(1, 8, 32, 128), (8, 16, 16, 32), (32, 16, 16, 8), (128, 32, 8, 1)],
        ),
    ],
)
def test_families(built, patterns):
    assert list(built) == patterns


@pytest.mark.parametrize(
    ("patterns", "error", "message"),
    [
        ([(1, 4, 4, 1), (1, 4, 3, 1), (1, 5, 2, 1)], ValueError, r"\(1, 4, 3, 1\).*\(1, 5, 2, 1\)"),
        ([], ValueError, "at least one"),
        ([(1, 0, 2, 1)], ValueError, "positive"),
        ([(1, 2, 2)], ValueError, "4 integers"),
        ([(1, 2.5, 2, 1)], TypeError, "integer"),
        ([(2**40, 2**40, 2, 1)], ValueError, "too large"),
        ("monarch", TypeError, "Architecture.monarch"),
    ],
)
def test_bad_patterns_are_refused(patterns, error, message):
    with pytest.raises(error, match=message):
        Architecture(patterns)


@given(chains())
def test_size_and_transpose_agree_with_the_supports(chain):
    assert chain.shape == support(chain).shape
    assert chain.num_params == sum(int(support([pattern]).sum()) for pattern in chain)
    assert torch.equal(support(chain.T), support(chain).T)


@given(chainable(depths=(2, 4)))
def test_a_rank_counts_the_paths_through_a_pair(chain):
    assert chain.is_chainable
    for pair, rank in zip(itertools.pairwise(chain), chain.ranks, strict=True):
        paths = dense([torch.ones(pattern) for pattern in pair])
        assert set(paths.unique().tolist()) - {0} == {rank}


@given(chainable())
def test_removing_redundancy_keeps_the_matrices(chain):
    merged = chain.without_redundancy()
    assert not merged.is_redundant
    assert chain.is_redundant == (merged.num_params < chain.num_params)
    assert tb.is_butterfly(dense(random_factors(chain)), merged)
    assert tb.is_butterfly(dense(random_factors(merged)), chain)


@pytest.mark.parametrize(("m", "n", "depth", "budget"), [(12, 8, 2, 90), (16, 12, 3, 150)])
def test_enumerate_agrees_with_brute_force(m, n, depth, budget):
    def products(size):
        options = itertools.product(range(1, size + 1), repeat=depth)
        return [sizes for sizes in options if torch.Size(sizes).numel() == size]

    ranks = list(itertools.product(range(1, 9), repeat=depth - 1))
    every = itertools.starmap(
        Architecture.from_factors, itertools.product(products(m), products(n), ranks)
    )
    expected = {chain for chain in every if chain.num_params <= budget and not chain.is_redundant}
    found = Architecture.enumerate(m, n, depth, budget)
    assert expected
    assert sorted(found) == sorted(expected)


def test_plot_draws_each_support(tmp_path):
    chain = Architecture.monarch(12, 8, (3, 2))
    figure = chain.plot(tmp_path / "supports.png")
    assert (tmp_path / "supports.png").read_bytes().startswith(b"\x89PNG")
    for axes, pattern in zip(figure.axes, chain, strict=True):
        drawn = torch.tensor(axes.images[0].get_array().filled(-1)) >= 0
        assert torch.equal(drawn, support([pattern]))
