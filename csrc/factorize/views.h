// A factor is an (a, d, b, c) tensor. These views show the blocks that the algorithm works on.
#pragma once

#include <ATen/core/Tensor.h>

#include "architecture/architecture.h"
#include "factorize/cpu/kernels.h"

namespace torchbutterfly {

Pattern pattern_of(const at::Tensor& factor);
at::Tensor new_factor(const Pattern& pattern, const at::Tensor& like);

// The entries of a matrix that lie on a pattern's support, as a factor.
at::Tensor on_support(const at::Tensor& matrix, const Pattern& pattern);

// For a chainable pair, with g = a2/a1 and h = d1/d2: batches of shape (a1, d2, h, g) of
// b1×c2 blocks of the product, b1×r blocks of the left factor and r×c2 blocks of the right one.
at::Tensor product_blocks(const at::Tensor& product, const Pattern& left, const Pattern& right);
at::Tensor left_blocks(const at::Tensor& factor, const Pattern& left, const Pattern& right);
at::Tensor right_blocks(const at::Tensor& factor, const Pattern& left, const Pattern& right);

// The factors of the transposed chain.
std::vector<at::Tensor> transposed(at::TensorList factors);

// A copy times a power of four, which may itself be beyond the range of the dtype.
at::Tensor scaled(const at::Tensor& tensor, double scale);

// A six-dimensional CPU tensor as the kernels see it.
cpu::Blocks raw_blocks(const at::Tensor& blocks);
cpu::Precision precision_of(const at::Tensor& tensor);
// Work that needs it moves to the CPU from a device that has none.
bool has_float64(at::Device device);
at::Tensor where_float64_is(const at::Tensor& tensor);
// float64 or complex128.
at::ScalarType wide_dtype(const at::Tensor& tensor);

}  // namespace torchbutterfly
