// Takes a call from XLA, checks its arrays, and shares its runs among the free cores.
//
// It is written on XLA's C interface and without the C++ library, which would make building five times as slow.
#pragma once

#include "numbers.h"
#include "xla/ffi/api/c_api.h"

// Its first axis runs over the runs, or has length 1 if they all share the array.
struct Array {
  char* data;
  int64_t bytes_per_run;

  template <class T>
  T* of(int64_t run) const {
    return reinterpret_cast<T*>(data + run * bytes_per_run);
  }
};

struct Call;

// A signature has a word for each array: a letter for its type, and then one for each axis after the first.
// Axes with the same letter must be equally long. The types are r (Real), d, f, u (uint32), i (int32) and l (int64).
struct Kernel {
  const char *inputs, *outputs;
  int settings;                 // how many whole numbers come with the call
  double (*work)(const Call&);  // about how many multiplications it takes; negative if its sizes make no sense
  bool (*run)(Call&);           // does the runs that it can claim; false if it lacked memory
};

struct Call {
  Array in[20], out[5];
  int64_t runs, settings[4];
  int sizes[26];

  const Kernel* kernel;
  const XLA_FFI_Api* api;
  XLA_FFI_Future* future;
  int64_t claimed;
  int threads;
  bool failed;

  int size(char axis) const { return sizes[axis - 'a']; }
  // The first of so many runs that no thread has had yet. It may lie beyond the last.
  int64_t claim(int count) { return __atomic_fetch_add(&claimed, count, __ATOMIC_RELAXED); }
};

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace {

constexpr double kWorkForAThread = 2e6;  // less is done before another thread has woken
constexpr int64_t kLongestAxis = 1 << 26;
const int* free_cores = nullptr;

XLA_FFI_Error* error(const XLA_FFI_Api* api, XLA_FFI_Error_Code code, const char* message) {
  XLA_FFI_Error_Create_Args args = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
  return api->XLA_FFI_Error_Create(&args);
}

XLA_FFI_Error* no_memory(const XLA_FFI_Api* api) {
  return error(api, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "A jaxlqr kernel ran out of memory.");
}

// True if it was no error.
bool forgive(const XLA_FFI_Api* api, XLA_FFI_Error* found) {
  XLA_FFI_Error_Destroy_Args args = {XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, found};
  if (found) api->XLA_FFI_Error_Destroy(&args);
  return !found;
}

// The bytes in one entry; 0 if the buffer is not of the type that this letter stands for.
int entry_bytes(char letter, XLA_FFI_DataType type) {
  if (letter == 'r') letter = kIsDouble ? 'd' : 'f';
  if ((letter == 'd' && type == XLA_FFI_DataType_F64) || (letter == 'l' && type == XLA_FFI_DataType_S64)) return 8;
  return 4 * ((letter == 'f' && type == XLA_FFI_DataType_F32) || (letter == 'u' && type == XLA_FFI_DataType_U32) ||
              (letter == 'i' && type == XLA_FFI_DataType_S32));
}

bool read_arrays(Call& call, const char* word, void** buffers, int64_t count, bool may_share, Array* arrays) {
  for (int64_t i = 0; i < count; i++) {
    const XLA_FFI_Buffer& buffer = *static_cast<XLA_FFI_Buffer*>(buffers[i]);
    int64_t bytes = entry_bytes(*word, buffer.dtype), axis = 1;
    if (!bytes || buffer.rank < 1) return false;
    if (call.runs < 0) call.runs = buffer.dims[0];
    if (buffer.dims[0] != call.runs && !(may_share && buffer.dims[0] == 1)) return false;
    for (word++; *word && *word != ' '; word++, axis++) {
      if (axis >= buffer.rank || buffer.dims[axis] > kLongestAxis) return false;
      int& size = call.sizes[*word - 'a'];
      if (size >= 0 && size != buffer.dims[axis]) return false;
      bytes *= size = buffer.dims[axis];
    }
    if (axis != buffer.rank) return false;
    arrays[i] = {static_cast<char*>(buffer.data), buffer.dims[0] == 1 ? 0 : bytes};
    word += *word == ' ';
  }
  return !*word;
}

bool read_settings(Call& call, const XLA_FFI_Attrs& attributes) {
  if (!call.kernel->settings) return true;
  if (attributes.size != 1 || attributes.types[0] != XLA_FFI_AttrType_ARRAY) return false;
  const XLA_FFI_Array& given = *static_cast<XLA_FFI_Array*>(attributes.attrs[0]);
  if (given.dtype != XLA_FFI_DataType_S64 || static_cast<int>(given.size) != call.kernel->settings) return false;
  __builtin_memcpy(call.settings, given.data, given.size * sizeof(int64_t));
  return true;
}

// The last thread to finish tells XLA. None waits for another, so a full thread pool cannot hang.
void take_part(void* shared) {
  Call* call = static_cast<Call*>(shared);
  if (!call->kernel->run(*call)) __atomic_store_n(&call->failed, true, __ATOMIC_RELAXED);
  if (__atomic_sub_fetch(&call->threads, 1, __ATOMIC_ACQ_REL)) return;
  if (call->failed) {
    XLA_FFI_Future_SetError_Args args = {XLA_FFI_Future_SetError_Args_STRUCT_SIZE, nullptr, call->future,
                                         no_memory(call->api)};
    forgive(call->api, call->api->XLA_FFI_Future_SetError(&args));
  } else {
    XLA_FFI_Future_SetAvailable_Args args = {XLA_FFI_Future_SetAvailable_Args_STRUCT_SIZE, nullptr, call->future};
    forgive(call->api, call->api->XLA_FFI_Future_SetAvailable(&args));
  }
  __builtin_free(call);
}

XLA_FFI_Error* run_on_threads(XLA_FFI_CallFrame* frame, const Call& call) {
  Call* shared = static_cast<Call*>(__builtin_malloc(sizeof(Call)));
  if (!shared) return no_memory(call.api);
  XLA_FFI_Future_Create_Args created = {XLA_FFI_Future_Create_Args_STRUCT_SIZE, nullptr, nullptr};
  if (XLA_FFI_Error* refusal = call.api->XLA_FFI_Future_Create(&created)) return __builtin_free(shared), refusal;
  *shared = call;
  frame->future = shared->future = created.future;
  XLA_FFI_ThreadPool_Schedule_Args task = {XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr, frame->ctx, take_part,
                                           shared};
  for (int i = 1; i < call.threads; i++)
    if (!forgive(call.api, call.api->XLA_FFI_ThreadPool_Schedule(&task))) take_part(shared);
  take_part(shared);
  return nullptr;
}

XLA_FFI_Error* handle(XLA_FFI_CallFrame* frame, const Kernel& kernel) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    metadata->traits = 0;
    return nullptr;
  }
  Call call = {};
  call.kernel = &kernel, call.api = frame->api, call.runs = -1;
  for (int& size : call.sizes) size = -1;
  bool fits = read_arrays(call, kernel.outputs, frame->rets.rets, frame->rets.size, false, call.out) &&
              read_arrays(call, kernel.inputs, frame->args.args, frame->args.size, true, call.in) &&
              read_settings(call, frame->attrs);
  double work = fits ? kernel.work(call) : -1;
  if (work < 0)
    return error(call.api, XLA_FFI_Error_Code_INVALID_ARGUMENT,
                 "A jaxlqr kernel was given arrays or settings of the wrong number, shape or type.");
  int64_t cores =
      min<int64_t>(free_cores ? __atomic_load_n(free_cores, __ATOMIC_RELAXED) : 1, ceil_div(call.runs, kLanes));
  call.threads = min<double>(cores, work / kWorkForAThread);
  if (call.threads > 1) return run_on_threads(frame, call);
  return kernel.run(call) ? nullptr : no_memory(call.api);
}

}  // namespace

// The host keeps there the number of cores that one call may use.
EXPORT void jaxlqr_watch_free_cores(const int* count) { free_cores = count; }

#define HANDLER(name, ...)                                        \
  EXPORT XLA_FFI_Error* jaxlqr_##name(XLA_FFI_CallFrame* frame) { \
    static constexpr Kernel kernel = {__VA_ARGS__};               \
    return handle(frame, kernel);                                 \
  }
