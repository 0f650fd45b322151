// Running a list of steps forwards or backwards.
//
// If each step is reversible, the backward list is the time reversal of the forward one. A fair coin between
// the two then makes the whole reversible, which a Metropolis–Hastings proposal needs.
#pragma once

namespace grasp {

struct Order {
  bool backward = false;

  template <class Step>
  void for_each(int count, Step step) const {
    for (int i = 0; i < count; ++i) step(backward ? count - 1 - i : i);
  }

  template <class... Steps>
  void in_turn(Steps... steps) const {
    for_each(sizeof...(steps), [&](int chosen) {
      int i = 0;
      ((i++ == chosen ? steps() : void()), ...);
    });
  }
};

}  // namespace grasp
