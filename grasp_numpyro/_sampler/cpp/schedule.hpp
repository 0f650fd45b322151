// What a sweep does and how often, as `_updates/schedule.py` describes it.
#pragma once

#include "transport.hpp"

namespace grasp {

struct Schedule {
  int shapes, scales, passes, rounds, fresh, columns, jumps, block_passes, solve, block, largest_family;
  Moves of_groups, of_top, collapsed;

  explicit Schedule(Reader reader) {
    for (int* count : {&shapes, &scales, &passes, &rounds, &fresh, &columns, &jumps, &block_passes, &solve,
                       &block, &largest_family}) {
      *count = reader.count();
    }
    for (Moves* moves : {&of_groups, &of_top, &collapsed}) {
      moves->steps = reader.count(), moves->count = reader.count();
      moves->kinds = reinterpret_cast<const Kind*>(reader.next);
      reader.next += moves->count * sizeof(Kind) / sizeof(double);
    }
  }
};

}  // namespace grasp
