// Compiles a CUDA kernel's own source for the host, with loops in place of the grid. host_grid.py names it as
// KERNEL_FILE.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "xla/ffi/api/c_api.h"

#define __global__
#define __forceinline__ inline
#define __launch_bounds__(threads)
#define __shared__ static thread_local

// A block's threads run one after another. So they all run twice, and the first time only as far as the barrier.
struct Barrier {};
static thread_local bool stops_at_barrier;
static thread_local struct {
  unsigned x;
} blockIdx, threadIdx;

inline float rsqrtf(float a) { return 1 / sqrtf(a); }
inline int min(int a, int b) { return a < b ? a : b; }

inline void __syncthreads() {
  if (stops_at_barrier) throw Barrier();
}

#define SAME_BITS(name, To, From)       \
  inline To name(From given) {          \
    To found;                           \
    memcpy(&found, &given, sizeof(To)); \
    return found;                       \
  }
SAME_BITS(__longlong_as_double, double, long long)
SAME_BITS(__double_as_longlong, long long, double)
SAME_BITS(__int_as_float, float, int)
SAME_BITS(__float_as_uint, unsigned, float)

#include KERNEL_FILE

// Each array gets memory of its own, so that a sanitizer knows its ends. Results that are never written show as NaN.
struct Copy {
  Whole* words;
  size_t bytes = sizeof(Whole);

  Copy(void* given, bool is_result) {
    const XLA_FFI_Buffer& buffer = *static_cast<XLA_FFI_Buffer*>(given);
    for (int axis = 0; axis < buffer.rank; axis++) bytes *= buffer.dims[axis];
    words = static_cast<Whole*>(malloc(bytes + kMargin));
    memset(words, kUnwritten, bytes + kMargin);
    if (!is_result) memcpy(words, buffer.data, bytes);
  }

  ~Copy() {
    for (size_t i = 0; i < kMargin; i++)
      if (reinterpret_cast<unsigned char*>(words)[bytes + i] != kUnwritten) abort();
    free(words);
  }

#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t kMargin = 0;
#else
  static constexpr size_t kMargin = 4096;
#endif
  static constexpr int kUnwritten = 0xFF;
};

extern "C" XLA_FFI_Error* grid(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    metadata->traits = 0;
    return nullptr;
  }
  const Copy common(frame->args.args[0], false), own(frame->args.args[1], false), results(frame->rets.rets[0], true);
  const int64_t blocks = *static_cast<int64_t*>(static_cast<XLA_FFI_Scalar*>(frame->attrs.attrs[0])->value);
  for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++)
    for (int turn = 0; turn < 2; turn++)
      for (stops_at_barrier = !turn, threadIdx.x = 0; threadIdx.x < kThreads; threadIdx.x++) try {
          jaxlqr_run(common.words, own.words, results.words);
        } catch (Barrier) {
        }
  memcpy(static_cast<XLA_FFI_Buffer*>(frame->rets.rets[0])->data, results.words, results.bytes);
  return nullptr;
}
