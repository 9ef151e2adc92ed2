#include "multiply/pointers.h"

#include "multiply/cpu/ends.h"

namespace torchbutterfly {

std::optional<cpu::Storage> storage_of(at::ScalarType dtype) {
  if (dtype == at::kBFloat16) return cpu::Storage::bfloat16;
  if (dtype == at::kHalf) return cpu::Storage::float16;
  if (dtype == at::kFloat || dtype == at::kDouble || dtype == at::kComplexFloat ||
      dtype == at::kComplexDouble) {
    return cpu::Storage::native;
  }
  return std::nullopt;
}

Pointers::Pointers(Architecture patterns, at::TensorList blocks, const OptionalTensor& rows,
                   const OptionalTensor& cols)
    : chain_{std::move(patterns), {}, blocks[0].is_complex(), {}, {}} {
  const auto values_of = [this](const OptionalTensor& map) {
    const size_t count = map && map->defined() ? map->numel() : 0;
    return cpu::Map(static_cast<const int64_t*>(contiguous(map)), count);
  };
  chain_.rows = values_of(rows);
  chain_.cols = values_of(cols);
  chain_.factors.reserve(blocks.size());
  for (const at::Tensor& factor : blocks) {
    chain_.factors.push_back(
        {contiguous(factor), storage_of(factor.scalar_type()).value_or(cpu::Storage::int8)});
  }
}

void Pointers::add_scales(at::TensorList scales, const at::Tensor& gains) {
  const auto* next = scales.begin();
  for (cpu::Factor& factor : chain_.factors) {
    if (!cpu::record_of(factor.storage).is_quantized) continue;
    factor.scales = static_cast<const float*>(contiguous(*next++));
  }
  chain_.gains = contiguous(copies_.emplace_back(gains));
}

void Pointers::check_maps() const {
  cpu::check_map(chain_.rows, chain_.patterns.front().rows(), "rows");
  cpu::check_map(chain_.cols, chain_.patterns.back().cols(), "cols");
}

const void* Pointers::contiguous(const at::Tensor& tensor) {
  if (tensor.is_contiguous()) return tensor.const_data_ptr();
  return copies_.emplace_back(tensor.contiguous()).const_data_ptr();
}

const void* Pointers::contiguous(const OptionalTensor& tensor) {
  return tensor && tensor->defined() ? contiguous(*tensor) : nullptr;
}

cpu::Rows Pointers::rows_of(const at::Tensor& tensor) {
  const int64_t features = tensor.size(-1);
  const int64_t parts = chain_.is_complex ? 2 : 1;
  const cpu::Storage storage = storage_of(tensor.scalar_type()).value_or(cpu::Storage::native);
  cpu::Rows rows{nullptr, storage, tensor.numel() / features, features * parts, 0, 1};
  const void* data = nullptr;
  if (tensor.is_contiguous() || (chain_.is_complex && tensor.stride(-1) != 1)) {
    data = contiguous(tensor);
    rows.row_stride = rows.features;
  } else {
    const at::Tensor& flat = copies_.emplace_back(tensor.reshape({rows.count, features}));
    data = flat.const_data_ptr();
    rows.row_stride = flat.stride(0) * parts;
    rows.feature_stride = chain_.is_complex ? 1 : flat.stride(1);
  }
  // Only the operator's own results are written through it.
  rows.data = const_cast<void*>(data);
  return rows;
}

}  // namespace torchbutterfly
