// Factorizes a Hadamard matrix and multiplies by the factors, with LibTorch and no Python.
#include <ATen/ops/kron.h>
#include <ATen/ops/randn.h>
#include <ATen/ops/tensor.h>

#include <iostream>

#include "architecture/families.h"
#include "factorize/factorize.h"

int main() {
  namespace tb = torchbutterfly;
  const at::Tensor core = at::tensor({1.0F, 1.0F, 1.0F, -1.0F}).view({2, 2});
  at::Tensor matrix = core;
  while (matrix.size(0) < 256) matrix = at::kron(core, matrix);

  const std::vector<at::Tensor> factors = tb::factorize(matrix, tb::square_dyadic(256));

  const at::Tensor rows = at::randn({10, 256});
  const at::Tensor expected = rows.mm(matrix.t());
  const at::Tensor error = tb::multiply(rows, factors).sub(expected).norm().div(expected.norm());
  std::cout << factors.size() << " factors, relative error " << error.item<double>() << '\n';
  return error.item<double>() < 1e-5 ? 0 : 1;
}
