// Steps x' = M x + N g + scale w, for DX states and DU inputs. It sums [x g w] [x g]', and finds the largest |x|^2.
//
// With WIDE=0 each lane has a run, and with WIDE=1 one run's states lie across the lanes.
#include "sums.h"

constexpr int kZ = DX + DU, kVectors = vectors_for(DX);
constexpr int kStride = (vectors_for(kZ + DX) + 2 * WIDE) * kEntries;  // of the rows [x g w], with room to overrun
constexpr int kChains = WIDE && kVectors < 6 ? 3 : 1;                  // of additions, which wait only for their own

struct Loop {
  Vector weights[kZ][kVectors] = {}, scale[kVectors] = {};

  // The given numbers are [M N]', and then the scales.
  explicit Loop(const double* given) {
    for (int k = 0; k <= kZ; k++)
      for (int i = 0; i < DX; i++) reinterpret_cast<Number*>(k < kZ ? weights[k] : scale)[i] = splat(*given++);
  }

  // Fills in a block's rows after the first state, and the state after them.
  INLINE Number step(const Draws<kZ>& draws, Number* row, Number largest) const {
    for (int t = 0; t < kBlock; t++, row += kStride) {
      Vector next[kChains][kVectors] = {}, squares = {};
      UNROLLED (int i = 0; i < kZ; i += kEntries) store(row + DX + i, draws.at(t, i));
      UNROLLED (int v = 0; v < kVectors; v++) next[0][v] = scale[v] * draws.at(t, DU + v * kEntries);
      for (int k = kZ; k > 0; k -= kChains)
        UNROLLED (int c = 0; c < kChains && c < k; c++)
          UNROLLED (int v = 0; v < kVectors; v++) next[c][v] += row[k - 1 - c] * weights[k - 1 - c][v];
      UNROLLED (int v = 0; v < kVectors; v++) {
        UNROLLED (int c = 1; c < kChains; c++) next[0][v] += next[c][v];
        store(row + kStride + v * kEntries, next[0][v]), squares += next[0][v] * next[0][v];
      }
      Number size = {};
      UNROLLED (int i = 0; i < kEntries; i++) size += load<Number>(reinterpret_cast<Number*>(&squares) + i);
      largest = size > largest ? size : largest;
    }
    return largest;
  }
};

RUN {
  constexpr int kResults = (kZ + DX) * kZ + 1;
  const Loop loop(given);
  uint32_t tags[kZ];
  for (int i = 0; i < kZ; i++) tags[i] = i < DU ? kExplorationStream | i : i - DU;
  for (int seed = first; seed < last; seed += kLanes) {
    Draws<kZ> draws(seed, tags);
    Products<kZ + DX, kZ, kStride> products;
    alignas(kVectorBytes) Number rows[(kBlock + 1) * kStride] = {};
    Number largest = {};
    for (int done = 0; done < steps; done += kBlock) {
      draws.next_block();
      largest = loop.step(draws, rows, largest);
      products.add(rows);
      for (int i = 0; i < DX; i++) rows[i] = rows[kBlock * kStride + i];
    }
    products.write(out + seed * kResults, kResults);
    for (int l = 0; l < kLanes; l++) out[(seed + l + 1) * kResults - 1] = lane(largest, l);
  }
}
