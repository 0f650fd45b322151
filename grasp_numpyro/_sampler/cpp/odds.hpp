// Choosing among items by odds that warm-up has fixed.
#pragma once

#include <numeric>
#include <vector>

#include "random.hpp"

namespace grasp {

// The chances follow the items' relevance, but a share is spread evenly, for what warm-up never saw.
class Odds {
 public:
  Odds() = default;

  template <class Relevance>
  Odds(int count, Relevance relevance) : ends_(count) {
    for (int i = 0; i < count; ++i) ends_[i] = relevance(i) + 1e-150;
    const double total = std::accumulate(ends_.begin(), ends_.end(), 0.0);
    for (double& each : ends_) each = (1 - kEvenShare) * each / total + kEvenShare / count;
    std::partial_sum(ends_.begin(), ends_.end(), ends_.begin());
  }

  int draw(double uniform) const {
    return int(std::lower_bound(ends_.begin(), ends_.end() - 1, uniform) - ends_.begin());
  }
  double chance(int i) const { return ends_[i] - (i ? ends_[i - 1] : 0); }

 private:
  static constexpr double kEvenShare = 0.1;
  std::vector<double> ends_;
};

}  // namespace grasp
