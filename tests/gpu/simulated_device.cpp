// A device that is not the CPU, though it computes there. Like a GPU it refuses to mix its tensors
// with the CPU's, its pointers fault on the host, and it follows autocast and TF32. It logs each
// operator that a GPU would launch, and each time that one would be waited for.
#include <ATen/EmptyTensor.h>
#include <ATen/NativeFunctions.h>
#include <ATen/autocast_mode.h>
#include <ATen/native/CPUFallback.h>
#include <c10/core/CachingDeviceAllocator.h>
#include <c10/core/impl/alloc_cpu.h>
#include <c10/util/ScopeExit.h>
#include <c10/util/strides.h>
#include <torch/library.h>

#include <atomic>
#include <mutex>
#include <set>
#include <span>

namespace {

constexpr c10::DeviceType kKind = c10::DeviceType::PrivateUse1;
constexpr c10::DispatchKey kKey = c10::DispatchKey::PrivateUse1;
constexpr intptr_t kOutOfReach = intptr_t{1} << 54;
constexpr size_t kMemoryBytes = size_t{16} << 30;

std::atomic<bool> has_float64 = true;  // Apple's GPUs have none

class Log {
 public:
  // What an operator does in order to run on the CPU is not logged.
  static inline thread_local int depth = 0;

  static void add(std::string entry) {
    const std::scoped_lock lock(mutex_);
    if (depth == 0) entries_.push_back(std::move(entry));
  }
  static std::vector<std::string> take() {
    const std::scoped_lock lock(mutex_);
    return std::exchange(entries_, {});
  }

 private:
  static inline std::mutex mutex_;
  static inline std::vector<std::string> entries_;
};

struct Allocator final : c10::DeviceAllocator {
  c10::DataPtr allocate(size_t bytes) override {
    void* data = c10::alloc_cpu(bytes);
    void* shown = data != nullptr ? static_cast<char*>(data) + kOutOfReach : nullptr;
    return {shown, data, c10::free_cpu, c10::Device(kKind, 0)};
  }
  void copy_data(void* target, const void* source, size_t bytes) const override {
    default_copy_data(static_cast<char*>(target) - kOutOfReach,
                      static_cast<const char*>(source) - kOutOfReach, bytes);
  }
  std::pair<size_t, size_t> getMemoryInfo(c10::DeviceIndex /*device*/) override {
    return {kMemoryBytes, kMemoryBytes};
  }
  bool initialized() override { return true; }
  void emptyCache(c10::MempoolId_t /*pool*/) override {}
  void recordStream(const c10::DataPtr& /*data*/, c10::Stream /*stream*/) override {}
  c10::CachingDeviceAllocator::DeviceStats getDeviceStats(c10::DeviceIndex /*device*/) override {
    return {};
  }
  void resetAccumulatedStats(c10::DeviceIndex /*device*/) override {}
  void resetPeakStats(c10::DeviceIndex /*device*/) override {}
} allocator;  // NOLINT(bugprone-throwing-static-initialization)

at::ScalarType checked(std::optional<at::ScalarType> given) {
  const at::ScalarType dtype = c10::dtype_or_default(given);
  TORCH_CHECK_TYPE(has_float64 || c10::toRealValueType(dtype) != at::kDouble,
                   "this device has no float64");
  return dtype;
}

at::Tensor empty(at::IntArrayRef sizes, std::optional<at::ScalarType> dtype,
                 std::optional<at::Layout> /*layout*/, std::optional<at::Device> /*device*/,
                 std::optional<bool> /*pinned*/, std::optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(sizes, &allocator, c10::DispatchKeySet(kKey), checked(dtype),
                                   format);
}

at::Tensor empty_strided(at::IntArrayRef sizes, at::IntArrayRef strides,
                         std::optional<at::ScalarType> dtype, std::optional<at::Layout> /*layout*/,
                         std::optional<at::Device> /*device*/, std::optional<bool> /*pinned*/) {
  return at::detail::empty_strided_generic(sizes, strides, &allocator, c10::DispatchKeySet(kKey),
                                           checked(dtype));
}

at::Tensor memory_of(const at::Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  const at::Tensor memory = at::from_blob(static_cast<char*>(tensor.data_ptr()) - kOutOfReach,
                                          tensor.sizes(), tensor.strides(), tensor.dtype());
  memory._set_conj(tensor.is_conj());
  memory._set_neg(tensor.is_neg());
  return memory;
}

// NOLINTBEGIN(bugprone-return-const-ref-from-parameter): these signatures are PyTorch's.
at::Tensor& copy(at::Tensor& target, const at::Tensor& source, bool non_blocking) {
  if (target.numel() == 0) return target;
  Log::add("copy_");
  if (target.is_cpu() != source.is_cpu() && !non_blocking) Log::add("wait");
  memory_of(target).copy_(memory_of(source));
  return target;
}

const at::Tensor& give_size(const at::Tensor& tensor, at::IntArrayRef sizes,
                            std::optional<at::MemoryFormat> format) {
  if (tensor.sizes() == sizes) return tensor;
  const at::Tensor room = empty(sizes, tensor.scalar_type(), {}, {}, {}, format);
  tensor.unsafeGetTensorImpl()->set_storage_keep_dtype(room.storage());
  tensor.unsafeGetTensorImpl()->set_sizes_and_strides(sizes, room.strides(), 0);
  return tensor;
}

at::Tensor& set_storage(at::Tensor& tensor, at::Storage storage, int64_t offset,
                        at::IntArrayRef sizes, at::IntArrayRef strides) {
  tensor.unsafeGetTensorImpl()->set_storage_keep_dtype(std::move(storage));
  const auto contiguous = c10::contiguous_strides(sizes);
  tensor.unsafeGetTensorImpl()->set_sizes_and_strides(
      sizes, strides.empty() ? at::IntArrayRef(contiguous) : strides, offset);
  return tensor;
}
// NOLINTEND(bugprone-return-const-ref-from-parameter)

at::Tensor copy_and_resize(const at::Tensor& source, const at::Tensor& target) {
  return give_size(target, source.sizes(), {}).copy_(source);
}

at::Tensor reshape_alias(const at::Tensor& tensor, at::IntArrayRef sizes, at::IntArrayRef strides) {
  return at::native::as_strided_tensorimpl(tensor, sizes, strides);
}

// Their result's size or a check of it is needed on the host.
bool waits(const std::string& name, std::span<c10::IValue> arguments) {
  static const std::set<std::string> kWaiting{"_local_scalar_dense",
                                              "nonzero",
                                              "masked_select",
                                              "equal",
                                              "bincount",
                                              "_unique2",
                                              "unique_dim",
                                              "repeat_interleave",
                                              "_linalg_svd",
                                              "_linalg_eigh",
                                              "linalg_lstsq",
                                              "cholesky_inverse"};
  if (name != "index" && name != "_index_put_impl_") return kWaiting.contains(name);
  return std::ranges::any_of(arguments[1].toListRef(), [](const c10::IValue& index) {
    return index.isTensor() && index.toTensor().defined() && index.toTensor().dtype() == at::kBool;
  });
}

// The matrices of a product keep 10 bits of their fractions.
void round_to_tf32(const std::string& name, std::span<c10::IValue> arguments) {
  const auto precision =
      at::globalContext().float32Precision(at::Float32Backend::CUDA, at::Float32Op::MATMUL);
  if (precision != at::Float32Precision::TF32 || at::NoTF32Guard::should_disable_tf32()) return;
  const bool adds = name == "addmm" || name == "baddbmm";
  if (!adds && name != "mm" && name != "bmm") return;
  for (c10::IValue& matrix : arguments.subspan(adds ? 1 : 0, 2)) {
    if (matrix.toTensor().scalar_type() != at::kFloat) return;
    const at::Tensor bits = matrix.toTensor().cpu().view(at::kInt);
    matrix = bits.add(0x1000).bitwise_and(~0x1FFF).view(at::kFloat).to(matrix.toTensor().device());
  }
}

void on_the_cpu(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const std::string name = op.schema().name().substr(op.schema().name().find("::") + 2);
  const std::span<c10::IValue> arguments = std::span(*stack).last(op.schema().arguments().size());
  // As on a GPU, single numbers and lists of indices may stay on the CPU.
  const auto check = [&](const at::Tensor& tensor) {
    TORCH_CHECK(!tensor.defined() || !tensor.is_cpu() || tensor.dim() == 0, name,
                " got tensors on two devices");
  };
  for (const c10::IValue& argument : arguments) {
    if (argument.isTensor()) check(argument.toTensor());
    if (argument.isTensorList()) std::ranges::for_each(argument.toTensorVector(), check);
  }
  Log::add(name);
  if (waits(name, arguments)) Log::add("wait");
  ++Log::depth;
  const auto leave = c10::make_scope_exit([] { --Log::depth; });
  round_to_tf32(name, arguments);
  at::native::cpu_fallback(op, stack, /*error_on_views=*/true);
}

// PyTorch gives another device's convolutions to operators that the CPU lacks.
void convolution(const c10::OperatorHandle& /*op*/, torch::jit::Stack* stack) {
  on_the_cpu(c10::Dispatcher::singleton().findSchemaOrThrow("aten::convolution", ""), stack);
}

void convolution_backward(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto arguments = static_cast<ptrdiff_t>(op.schema().arguments().size());
  stack->emplace(stack->end() - arguments + 3);  // no sizes for the bias
  on_the_cpu(c10::Dispatcher::singleton().findSchemaOrThrow("aten::convolution_backward", ""),
             stack);
}

}  // namespace

TORCH_LIBRARY(simulated, library) {
  c10::SetAllocator(kKind, &allocator);
  library.def("take_log", Log::take);
  library.def("set_float64", [](bool is_there) { has_float64 = is_there; });
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  using torch::CppFunction;
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("copy_", copy);
  library.impl("_copy_from_and_resize", copy_and_resize);
  library.impl("resize_", give_size);
  library.impl("set_.source_Storage", at::native::set_);
  library.impl("set_.source_Storage_storage_offset", set_storage);
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("view", at::native::view);
  library.impl("view_as_real", at::native::view_as_real);
  library.impl("view_as_complex", at::native::view_as_complex);
  library.impl("unfold", at::native::unfold);
  library.impl("_reshape_alias", reshape_alias);
  library.impl("convolution_overrideable", CppFunction::makeFromBoxedFunction<convolution>());
  library.impl("convolution_backward_overrideable",
               CppFunction::makeFromBoxedFunction<convolution_backward>());
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<on_the_cpu>());
}

namespace at::autocast {

TORCH_LIBRARY_IMPL(aten, AutocastPrivateUse1, m){
    KERNEL_PRIVATEUSEONE(mm, lower_precision_fp) KERNEL_PRIVATEUSEONE(bmm, lower_precision_fp)
        KERNEL_PRIVATEUSEONE(addmm, lower_precision_fp)
            KERNEL_PRIVATEUSEONE(matmul, lower_precision_fp)
                KERNEL_PRIVATEUSEONE(linear, lower_precision_fp)
                    KERNEL_PRIVATEUSEONE(conv2d, lower_precision_fp)
                        KERNEL_PRIVATEUSEONE(scaled_dot_product_attention, lower_precision_fp)
                            KERNEL_PRIVATEUSEONE(layer_norm, fp32)}

TORCH_LIBRARY_IMPL(_, AutocastPrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFallthrough());
}

}  // namespace at::autocast
