// Factorization has no gradient, and chooses its own precision.
#pragma once

#include <ATen/Context.h>
#include <c10/core/GradMode.h>
#include <c10/core/impl/LocalDispatchKeySet.h>
#include <torch/library.h>

namespace torchbutterfly {

// Switches autograd, autocast and a GPU's TF32 products off for a scope, in this thread.
struct PlainMode {
  c10::NoGradGuard no_grad;
  c10::impl::ExcludeDispatchKeyGuard no_autocast{c10::autocast_dispatch_keyset};
  at::NoTF32Guard no_tf32;
};

// Registers one implementation for every device. Its results never require a gradient.
template <class Function>
void define_without_gradient(torch::Library& library, const char* name, Function* function) {
  library.impl(name, torch::dispatch(c10::DispatchKey::CompositeExplicitAutograd, function));
  library.impl(name,
               torch::dispatch(c10::DispatchKey::Autograd, torch::CppFunction::makeFallthrough()));
}

}  // namespace torchbutterfly
