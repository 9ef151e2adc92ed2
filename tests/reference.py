"""Dense algebra in double precision, written without the library."""

import functools

import torch


def wide(tensor):
    return tensor.to(torch.cdouble if tensor.is_complex() else torch.double)


def dense_factor(values):
    a, b, c, d = values.shape
    eye_a, eye_d = (torch.eye(size, dtype=wide(values).dtype) for size in (a, d))
    spread = torch.einsum("ijkl,im,ln->ijlmkn", wide(values), eye_a, eye_d)
    return spread.reshape(a * b * d, a * c * d)


def dense(factors, rows=None, cols=None):
    product = functools.reduce(torch.matmul, map(dense_factor, factors))
    bordered = torch.nn.functional.pad(product, (0, 1, 0, 1))  # so that the index -1 finds zeros
    bordered = bordered[:-1] if rows is None else bordered[rows]
    return bordered[:, :-1] if cols is None else bordered[:, cols]


def dense_of(matrix):
    return dense(matrix.factors, matrix.rows, matrix.cols)


def random_factors(patterns, dtype=torch.double):
    return [torch.randn(tuple(pattern), dtype=dtype) / pattern[2] ** 0.5 for pattern in patterns]


def relative(found, expected):
    return float((wide(found) - wide(expected)).detach().norm() / wide(expected).detach().norm())


def error_of(matrix, target):
    return float((dense_of(matrix) - wide(target)).norm())


def support(patterns):
    return dense([torch.ones(tuple(pattern)) for pattern in patterns]) > 0


def best_error(target, left_mask, right_mask):
    """Of two factors on masks whose rank-one supports are equal or disjoint, by one SVD a block."""
    groups = {}
    for inner in range(len(right_mask)):
        rows, cols = left_mask[:, inner].nonzero()[:, 0], right_mask[inner].nonzero()[:, 0]
        groups.setdefault((tuple(rows.tolist()), tuple(cols.tolist())), []).append(inner)
    rest, discarded = wide(target).clone(), 0.0
    for (rows, cols), inner in groups.items():
        place = torch.tensor(rows)[:, None], torch.tensor(cols)
        discarded += float(torch.linalg.svdvals(rest[place])[len(inner) :].square().sum())
        rest[place] = 0
    return (discarded + float(rest.norm()) ** 2) ** 0.5


def split_errors(target, patterns):
    patterns = list(patterns)
    return [
        best_error(target, support(patterns[:point]), support(patterns[point:]))
        for point in range(1, len(patterns))
    ]
