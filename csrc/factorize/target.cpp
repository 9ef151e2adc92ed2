#include "factorize/target.h"

#include <ATen/ops/arange.h>
#include <ATen/ops/isfinite.h>
#include <ATen/ops/view_as_real.h>

#include <cmath>

#include "factorize/strips.h"
#include "multiply/operands.h"
#include "simd/instruction_set.h"
#include "support/parallel.h"

namespace torchbutterfly {
namespace {

double largest_magnitude(const at::Tensor& matrix) {
  const at::Tensor real = matrix.is_complex() ? at::view_as_real(matrix) : matrix;
  if (!real.is_cpu() || !real.is_non_overlapping_and_dense()) {
    return real.abs().max().item<double>();
  }
  const int64_t workers = real.numel() < 65536 ? 1 : thread_count();
  std::vector<double> largest(workers);
  run_tasks(workers, [&](int64_t worker) {
    const Share share(real.numel(), worker, workers);
    largest[worker] = active_kernels<cpu::SvdKernels>().largest(
        static_cast<const char*>(real.const_data_ptr()) + (share.begin * real.element_size()),
        real.scalar_type() == at::kDouble, share.size());
  });
  const auto bad = std::ranges::find_if(largest, [](double value) { return std::isnan(value); });
  return bad != largest.end() ? *bad : std::ranges::max(largest);
}

}  // namespace

Architecture unflatten_patterns(at::IntArrayRef sizes) {
  TORCH_CHECK_VALUE(sizes.size() % 4 == 0, "patterns must hold four sizes for each factor, got ",
                    sizes.size(), " in all");
  Architecture chain;
  for (size_t i = 0; i < sizes.size(); i += 4) {
    chain.push_back({sizes[i], sizes[i + 1], sizes[i + 2], sizes[i + 3]});
  }
  validate(chain);
  return chain;
}

at::Tensor working_matrix(const at::Tensor& matrix, const char* name) {
  TORCH_CHECK_VALUE(matrix.layout() == at::kStrided, name,
                    " is sparse: convert it with .to_dense()");
  TORCH_CHECK_VALUE(matrix.dim() == 2 && matrix.numel() > 0, name,
                    " must be a matrix with at least one entry, got shape ", matrix.sizes());
  TORCH_CHECK_TYPE(matrix.is_floating_point() || matrix.is_complex(), name,
                   " must have a floating-point or complex dtype, got ", matrix.scalar_type(),
                   ": convert it with .float() or .double()");
  at::Tensor plain = matrix.detach().resolve_conj().resolve_neg();
  if (precision_of(plain).is_double) return plain;
  return plain.to(plain.is_complex() ? at::kComplexFloat : at::kFloat);
}

int checked_exponent(const at::Tensor& matrix, const char* name) {
  const double largest = largest_magnitude(matrix);
  if (!std::isfinite(largest)) {
    const bool is_nan = std::isnan(largest);
    const at::Tensor bad = is_nan ? matrix.isnan() : at::isfinite(matrix).logical_not();
    const auto first = bad.flatten().to(at::kByte).argmax().item<int64_t>();
    TORCH_CHECK_VALUE(false, name, " must be finite, but has ",
                      is_nan ? "NaN" : "an infinite value", " at row ", first / matrix.size(1),
                      ", column ", first % matrix.size(1),
                      ": replace such entries, for example with torch.nan_to_num");
  }
  // Even, so that the scale has an exact square root; bounded, so that it is finite.
  return largest == 0 ? 0 : std::clamp(std::ilogb(largest) & ~1, -1000, 1000);
}

double squared_norm(const at::Tensor& tensor, double scale) {
  if (!tensor.is_cpu()) return widened(tensor, scale).abs().square_().sum().item<double>();
  const at::Tensor dense = tensor.is_non_overlapping_and_dense() ? tensor : tensor.contiguous();
  const at::Tensor real = dense.is_complex() ? at::view_as_real(dense) : dense;
  return active_kernels<cpu::SvdKernels>().sum_of_squares(
      real.const_data_ptr(), real.scalar_type() == at::kDouble, real.numel(), scale);
}

Placement::Placement(const OptionalTensor& given, int64_t count, int64_t size, at::Device device,
                     const char* name)
    : count(count), size(size) {
  if (given && given->defined()) {
    map = *given;
    TORCH_CHECK_VALUE(mapped_size(map, size, device, name) == count, name, " has ", map.numel(),
                      " indices but A has ", count, " ", name, ": give one index for each");
    check_map_values(map.cpu().contiguous(), size, name);
    drops = map.lt(0).any().item<bool>();
  } else if (count < size) {
    map = at::arange(count, device);
  }
}

at::Tensor Placement::kept() const { return map.ge(0).nonzero().flatten(); }
at::Tensor Placement::dropped() const { return map.lt(0).nonzero().flatten(); }

at::Tensor place(const at::Tensor& matrix, const Placement& rows, const Placement& cols) {
  if (!rows.map.defined() && !cols.map.defined()) return matrix;
  const auto indices = [&](const Placement& side) {
    const at::Tensor all = side.map.defined() ? side.map : at::arange(side.count, matrix.device());
    return side.drops ? all.index_select(0, side.kept()) : all;
  };
  at::Tensor kept = rows.drops ? matrix.index_select(0, rows.kept()) : matrix;
  if (cols.drops) kept = kept.index_select(1, cols.kept());
  return matrix.new_zeros({rows.size, cols.size})
      .index_put_(c10::List<OptionalTensor>({indices(rows).unsqueeze(1), indices(cols)}), kept);
}

namespace {

// A map can leave rows or columns out, so a side that has one may be of any length.
at::Tensor fitting(const at::Tensor& matrix, Patterns chain, bool maps_rows, bool maps_cols) {
  constexpr int64_t kMaxPaddedEntries = int64_t{1} << 32;
  const int64_t m = chain.front().rows();
  const int64_t n = chain.back().cols();
  TORCH_CHECK_VALUE((maps_rows || matrix.size(0) <= m) && (maps_cols || matrix.size(1) <= n),
                    "A has shape ", matrix.sizes(), " but the architecture has shape [", m, ", ", n,
                    "]: it must be at least as large as A, and both are (out, in)");
  TORCH_CHECK_VALUE(m * n <= std::max(kMaxPaddedEntries, 4 * matrix.numel()), "A has shape ",
                    matrix.sizes(), ", and padding it to the architecture's shape [", m, ", ", n,
                    "] is too large: the limit is ", kMaxPaddedEntries,
                    " entries. Choose an architecture near the shape of A");
  return matrix;
}

}  // namespace

Target::Target(const at::Tensor& original, Patterns chain, const OptionalTensor& row_map,
               const OptionalTensor& col_map)
    : given(fitting(working_matrix(original, "A"), chain, is_given(row_map), is_given(col_map))),
      rows(row_map, given.size(0), chain.front().rows(), given.device(), "rows"),
      cols(col_map, given.size(1), chain.back().cols(), given.device(), "cols"),
      exponent(checked_exponent(given, "A")),
      matrix(place(given, rows, cols)) {}

double Target::squared_norm_dropped() const {
  double sum = 0;
  if (rows.drops) sum += squared_norm(given.index_select(0, rows.dropped()), scale());
  if (!cols.drops) return sum;
  const at::Tensor rest = rows.drops ? given.index_select(0, rows.kept()) : given;
  return sum + squared_norm(rest.index_select(1, cols.dropped()), scale());
}

double Target::scale() const { return std::ldexp(1.0, -exponent); }

}  // namespace torchbutterfly
