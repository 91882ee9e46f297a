// The kernel as handlers of XLA's foreign function interface. Every operand has the
// particles on its first axis, which has the length one for data that they share.
#include <algorithm>
#include <atomic>
#include <cstring>
#include <new>
#include <system_error>
#include <thread>
#include <vector>

#include "kernel.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace {

using In = ffi::Buffer<ffi::F64>;
using Out = ffi::ResultBuffer<ffi::F64>;
using Rows = ffi::Buffer<ffi::S32>;
using Halves = ffi::Buffer<ffi::U32>;
using Integers = ffi::Span<const int32_t>;

const Kernel* kernel = &portable_kernel;
int cores = 1;

// The library's own blocks are smaller than this, and already run side by side.
constexpr int64_t kFewestToShare = 256;
constexpr int64_t kShare = 32;

// Numbers too small to matter would otherwise take a slow path through the processor.
class FlushSubnormals {
#if defined(__x86_64__)
 public:
  FlushSubnormals() { __builtin_ia32_ldmxcsr(saved_ | kFlushBits); }
  ~FlushSubnormals() { __builtin_ia32_ldmxcsr(saved_); }

 private:
  static constexpr unsigned kFlushBits = 0x8040;
  const unsigned saved_ = __builtin_ia32_stmxcsr();
#endif
};

// Call function(range) for all particles. The threads are our own: waiting for XLA's
// pool from inside that pool can hang.
template <class Function>
ffi::Error for_all(const In& first_operand, Function function) {
  const int64_t count = first_operand.dimensions()[0];
  const bool shared = count >= kFewestToShare && cores > 1;
  const int64_t share = shared ? kShare : count;
  std::atomic<int64_t> next{0};
  std::atomic<bool> out_of_memory{false};
  const auto work = [&] {
    [[maybe_unused]] const FlushSubnormals flush;
    try {
      for (int64_t begin; (begin = next.fetch_add(share)) < count;) {
        function(Range{begin, std::min(begin + share, count)});
      }
    } catch (const std::bad_alloc&) {
      out_of_memory = true;
    }
  };
  std::vector<std::thread> helpers;
  try {
    const int64_t threads = shared ? std::min<int64_t>(cores, count / kShare) : 1;
    for (int64_t i = 1; i < threads; ++i) helpers.emplace_back(work);
  } catch (const std::system_error&) {
    // The threads that did start share the work.
  }
  work();
  for (std::thread& helper : helpers) helper.join();
  if (!out_of_memory) return ffi::Error::Success();
  return {ffi::ErrorCode::kResourceExhausted, "The model is too large for the memory."};
}

// A number for each particle is a 1 x 1 matrix, and a vector is one row.
Batch batch(const In& buffer) {
  const auto shape = buffer.dimensions();
  const int rows = shape.size() == 3 ? shape[1] : 1;
  const int cols = shape.size() == 1 ? 1 : shape.back();
  return {buffer.typed_data(), rows, cols};
}

Batch batch(Out buffer) { return batch(*buffer); }

// A particle's part of an operand that all may share.
template <class Buffer>
auto part_of(const Buffer& buffer, int64_t particle) {
  const int64_t parts = buffer.dimensions()[0];
  return buffer.typed_data() + (parts == 1 ? 0 : particle * (buffer.element_count() / parts));
}

// `rows` holds the length of the presample, and the number of rows.
Data data_of(const In& values, const In& observed, const Rows& rows, int64_t particle) {
  const Batch all = batch(values);
  const int32_t* row = part_of(rows, particle);
  const bool shared = values.dimensions()[0] == 1;
  return {all, shared, part_of(observed, particle), all.cols, row[0], std::min(row[1], all.rows)};
}

bool same_gaps(const Data& one, const Data& other) {
  if (one.presample != other.presample || one.dates != other.dates) return false;
  return one.observed == other.observed ||
         std::equal(one.observed, one.observed + one.dates * one.series, other.observed);
}

// Call function(range, data) for all particles. Only those with the same gaps share lanes.
template <class Function>
ffi::Error for_all_samples(const In& first_operand, const In& values, const In& observed,
                           const Rows& rows, Function function) {
  return for_all(first_operand, [&](Range range) {
    for (int64_t begin = range.begin, end; begin < range.end; begin = end) {
      const Data data = data_of(values, observed, rows, begin);
      end = begin + 1;
      while (end < range.end && same_gaps(data, data_of(values, observed, rows, end))) ++end;
      function(Range{begin, end}, data);
    }
  });
}

ffi::Error inverse(In matrix, Out result, Out log_det) {
  return for_all(matrix, [&](Range range) {
    kernel->inverse(range, batch(matrix), batch(result), batch(log_det));
  });
}

ffi::Error whitener(In cov, In sizes, Out result, Out log_det) {
  return for_all(cov, [&](Range range) {
    kernel->whitener(range, batch(cov), batch(sizes), batch(result), batch(log_det));
  });
}

ffi::Error gram_schmidt(In rows, Out basis, Out coordinates, Out inverse) {
  return for_all(rows, [&](Range range) {
    kernel->gram_schmidt(range, batch(rows), batch(basis), batch(coordinates), batch(inverse));
  });
}

ffi::Error stein(In left, In constant, In right, Out total, Out converged) {
  return for_all(left, [&](Range range) {
    kernel->stein(range, batch(left), batch(constant), batch(right), batch(total), batch(converged));
  });
}

ffi::Error solve(In entries, Out policy, Out status, Integers rows, Integers columns,
                 Integers led, Integers lagged, int32_t attempts, ffi::Span<const double> guesses) {
  const Batch result = batch(policy);
  const int lags = lagged.size();
  const Pattern pattern = {result.rows, int(led.size()), lags, result.cols - lags,
                           led.begin(), lagged.begin(),
                           int(rows.size()), rows.begin(), columns.begin(),
                           attempts, guesses.begin()};
  return for_all(entries, [&](Range range) {
    kernel->solve(range, pattern, batch(entries), result, batch(status));
  });
}

ffi::Error filter(In intercept, In lagged, In noise, In mean, In cov, In wanted,
                  In values, In observed, Rows rows, Rows /* the runs: the kernel finds its own */,
                  Out last_mean, Out last_cov, Out total) {
  const Model model = {batch(intercept), batch(lagged), batch(noise), batch(mean), batch(cov)};
  return for_all_samples(intercept, values, observed, rows, [&](Range range, const Data& data) {
    kernel->filter(range, data, model, batch(wanted), batch(last_mean), batch(last_cov), batch(total));
  });
}

ffi::Error score(In intercept, In lagged, In noise, In mean, In cov,
                 In values, In observed, Rows rows, Rows /* the runs: the kernel finds its own */,
                 Out d_intercept, Out d_lagged, Out d_noise, Out d_mean, Out d_cov, Out d_values) {
  const Model model = {batch(intercept), batch(lagged), batch(noise), batch(mean), batch(cov)};
  const Model gradient = {batch(d_intercept), batch(d_lagged), batch(d_noise), batch(d_mean), batch(d_cov)};
  return for_all_samples(intercept, values, observed, rows, [&](Range range, const Data& data) {
    kernel->score(range, data, model, gradient, batch(d_values));
  });
}

// All are matrices. An operand may have one row or one column, which then serves for all.
ffi::Error threefry(Halves key, Halves key_low, Halves counter, Halves counter_low,
                    ffi::Result<Halves> bits, ffi::Result<Halves> bits_low) {
  for (int64_t row = 0; row < bits->dimensions()[0]; ++row) {
    const auto words = [&](const Halves& buffer) {
      return WordArray{part_of(buffer, row), buffer.dimensions()[1]};
    };
    const WordArray all[] = {words(key),         words(key_low), words(counter),
                             words(counter_low), words(*bits),   words(*bits_low)};
    kernel->threefry(all, all + 2, all + 4);
  }
  return ffi::Error::Success();
}

ffi::Error erf_inv(In given, Out results) {
  kernel->erf_inv(given.typed_data(), results->typed_data(), given.element_count());
  return ffi::Error::Success();
}

// The kernel for an instruction set, if this processor has it.
const Kernel* kernel_named(const char* name) {
#if defined(WIDE_KERNELS)
  if (std::strcmp(name, "avx512") == 0) {
    const bool has = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    return has ? &avx512_kernel : nullptr;
  }
  if (std::strcmp(name, "avx2") == 0) {
    const bool has = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    return has ? &avx2_kernel : nullptr;
  }
#endif
  return std::strcmp(name, "portable") == 0 ? &portable_kernel : nullptr;
}

}  // namespace

// Use this instruction set and so many cores from now on. False if that is impossible.
extern "C" bool bridgejax_select(const char* name, int core_count) {
  const Kernel* chosen = kernel_named(name);
  if (chosen == nullptr) return false;
  kernel = chosen;
  cores = core_count;
  return true;
}

#define HANDLER(name, binding) XLA_FFI_DEFINE_HANDLER_SYMBOL(bridgejax_##name, name, ffi::Ffi::Bind() binding)
#define MODEL .Arg<In>().Arg<In>().Arg<In>().Arg<In>().Arg<In>()
#define DATA .Arg<In>().Arg<In>().Arg<Rows>().Arg<Rows>()

HANDLER(inverse, .Arg<In>().Ret<In>().Ret<In>());
HANDLER(whitener, .Arg<In>().Arg<In>().Ret<In>().Ret<In>());
HANDLER(gram_schmidt, .Arg<In>().Ret<In>().Ret<In>().Ret<In>());
HANDLER(stein, .Arg<In>().Arg<In>().Arg<In>().Ret<In>().Ret<In>());
HANDLER(solve, .Arg<In>().Ret<In>().Ret<In>()
                   .Attr<Integers>("rows").Attr<Integers>("columns")
                   .Attr<Integers>("led").Attr<Integers>("lagged")
                   .Attr<int32_t>("attempts").Attr<ffi::Span<const double>>("guesses"));
HANDLER(filter, MODEL.Arg<In>() DATA.Ret<In>().Ret<In>().Ret<In>());
HANDLER(score, MODEL DATA.Ret<In>().Ret<In>().Ret<In>().Ret<In>().Ret<In>().Ret<In>());
HANDLER(erf_inv, .Arg<In>().Ret<In>());
HANDLER(threefry, .Arg<Halves>().Arg<Halves>().Arg<Halves>().Arg<Halves>().Ret<Halves>().Ret<Halves>());
