// Runs a model that trace_model.py wrote, with LibTorch and no Python.
//
//   run_model MODEL SIZE... < INPUT
//
// INPUT holds a tensor of those sizes as bare float32 numbers. The outputs are printed, one a line.
#include <ATen/ops/empty.h>
#include <c10/core/InferenceMode.h>
#include <torch/csrc/jit/serialization/import.h>

#include <iostream>
#include <span>
#include <string>
#include <vector>

int main(int count, char** arguments) try {
  TORCH_CHECK(count > 2, "usage: run_model MODEL SIZE... < INPUT");
  std::vector<int64_t> sizes;
  for (int i = 2; i < count; ++i) sizes.push_back(std::stoll(arguments[i]));
  const at::Tensor input = at::empty(sizes, at::kFloat);
  std::cin.read(static_cast<char*>(input.data_ptr()), static_cast<std::streamsize>(input.nbytes()));
  TORCH_CHECK(std::cin, "the input is shorter than a float32 tensor of shape ", input.sizes());

  // Linking torchbutterfly has registered the operators that the model calls.
  torch::jit::Module model = torch::jit::load(arguments[1]);
  const c10::InferenceMode inference;
  const at::Tensor output = model.forward({input}).toTensor().contiguous();

  std::cout.precision(9);
  for (const float value : std::span(output.const_data_ptr<float>(), output.numel())) {
    std::cout << value << '\n';
  }
  return 0;
} catch (const c10::Error& error) {
  std::cerr << error.what_without_backtrace() << '\n';
  return 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
