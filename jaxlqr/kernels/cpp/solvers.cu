// The CUDA frame around one of the handlers of solvers.cpp. It stands in for call.h, tile.h and solving.h.
//
// step.h names that handler as Chosen. It has its kSettings, and kAxes: the lengths of all its arrays' axes, in turn.
#include "thread.h"

// A thread's own memory, handed out like a stack. The compiler can follow that, and so keeps it in registers.
struct Arena {
  Number* memory;
  int top = 0;

  template <class T>
  PLAIN T* take(int count) {
    return memory + ((top += count) - count);
  }
};

struct Scope {
  PLAIN explicit Scope(Arena* arena) : arena(arena), top(arena->top) {}
  PLAIN ~Scope() { arena->top = top; }

  Arena* arena;
  int top;
};

#include "matrix.h"
#include "step.h"

namespace {

// The sizes that a signature's letters stand for, and the row of a column at which each array begins.
struct Call {
  int sizes[26] = {}, in[20] = {}, out[6] = {}, settings[1] = {kSettings[0]}, side = 0;

  constexpr Call(const char* inputs, const char* outputs) { read(outputs, read(inputs, 0, in), out); }
  constexpr int size(char axis) const { return sizes[axis - 'a']; }

  constexpr int read(const char* word, int axis, int* rows) {
    for (int row = 0; *word; word += *word == ' ') {
      int entries = 1;
      for (word++; *word && *word != ' '; word++, axis++) {
        entries *= sizes[*word - 'a'] = kAxes[axis];
        side = side > int(kAxes[axis]) ? side : kAxes[axis];
      }
      *++rows = row += entries;
    }
    return axis;
  }
};

struct Tile {
  Call call;
  Column column;
  Arena* arena;

  PLAIN Number number(int index, int entry = 0) const {
    return __longlong_as_double(column.given(call.in[index] + entry));
  }

  PLAIN void read(int index, const Matrix& a) const {
    FOR (int i = 0; i < a.rows; i++)
      FOR (int j = 0; j < a.cols; j++) a(i, j) = number(index, i * a.cols + j);
  }

  PLAIN Matrix read(int index, char rows, char cols) const {
    const Matrix out = Matrix::blank(arena, call.size(rows), call.size(cols));
    read(index, out);
    return out;
  }

  template <class = Real>
  PLAIN void write(int index, Number value, int entry = 0) const {
    column.result(call.out[index] + entry) = __double_as_longlong(value);
  }

  PLAIN void write(int index, const Matrix& a) const {
    FOR (int i = 0; i < a.rows; i++)
      FOR (int j = 0; j < a.cols; j++) write(index, a(i, j), i * a.cols + j);
  }
};

template <void (*kSolver)(const Tile&), int kMost>
struct each_tile {
  static constexpr int kMatrices = kMost;
  static PLAIN void solve(const Tile& tile) { kSolver(tile); }
};

template <class Handler>
PLAIN void solve_one(const Whole*, const Column& column) {
  if (!column.exists()) return;
  constexpr Call call = Handler::call();
  Number memory[Handler::kMatrices * call.side * call.side];
  Arena arena = {memory};
  Handler::solve({call, column, &arena});
}

}  // namespace

#define HANDLER(name, inputs, outputs, settings, work, ...)        \
  namespace {                                                      \
  struct handler_##name : __VA_ARGS__ {                            \
    static constexpr Call call() { return Call(inputs, outputs); } \
  };                                                               \
  }
#include "solvers.cpp"

KERNEL(solve_one<Chosen>)
