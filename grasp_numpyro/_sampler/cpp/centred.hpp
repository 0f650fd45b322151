// Moves of a family with its coefficients partly centred, which serve families of any size.
//
// Holding w = z √(1 + e^loudness) holds β where the data pin it down, and z where they do not. A priori
// w ~ N(0, 1 + e^loudness), which is a likelihood for the scales that factorises. Moves that are reversible
// under it make a proposal, and the true likelihood of the β that it implies accepts or rejects it.
#pragma once

#include "family.hpp"

namespace grasp {

// At this loudness the noise is 1e-12 of the signal, near the end of float64.
constexpr int kCeiling = 55;

class Centred {
 public:
  // For a family of the parts of group g.
  void hold_parts(const Family& family, const Hierarchy& h, int g, const Regression& regression) {
    resize(family.size, family.size);
    std::iota(ends_.begin(), ends_.end(), 1);
    for (int i = 0; i < family.size; ++i) columns_[i] = h.first + h.parts_of(g)[i], quieter_[i] = 0;
    hold(family, regression);
  }

  // For the family of all groups.
  void hold_groups(const Family& family, const Hierarchy& h, const Regression& regression) {
    resize(family.size, h.local.size);
    std::copy(h.starts.begin() + 1, h.starts.end(), ends_.begin());
    for (int i = 0; i < h.local.size; ++i) {
      int part = h.members[i];
      columns_[i] = h.first + part;
      quieter_[i] = regression.offset(columns_[i]) + h.local.x[part] - family.offset[h.owner[part]];
    }
    hold(family, regression);
  }

  // The log density of w, up to a constant. It is NaN above the ceiling.
  GRASP_INLINE Lanes operator()(const Lanes* loudness) const {
    LogProduct<kCeiling> widths;
    Lanes squares{};
    Mask valid = ~Mask{};
    for (int member = 0, i = 0; member < int(ends_.size()); ++member) {
      Lanes variance = exp_in_range(max(loudness[member], -708));
      valid &= loudness[member] < double(kCeiling);
      for (; i < ends_[member]; ++i) {
        Lanes own = share_[i] * variance;
        widths.add(own);
        squares += w_[i] * w_[i] / (1 + own);
      }
    }
    return valid ? -0.5 * (widths.total() + squares) : all(kNaN);
  }

  // The same for the family as it stands.
  double at(const Family& family) {
    find_loudness(family);
    const int size = int(columns_.size());
    double total = 0;
    for (int i = 0; i < size; i += kLanes) {
      Lanes loudness = load(loudness_.data(), i, size), width = 1 + exp(loudness),
            w = load(w_.data(), i, size);
      Lanes each = loudness < double(kCeiling) ? log(width) + w * w / width : all(kNaN);
      total -= sum(where(Lanes{0, 1, 2, 3} < double(size - i), each)) / 2;
    }
    return total;
  }

  // Keep the moved family, and the coefficients that it implies, if the true likelihood accepts them.
  bool judge(Random& random, const Family& family, Regression& regression) {
    find_loudness(family);
    const int size = int(columns_.size());
    for (int i = 0; i < size; i += kLanes) {
      Lanes sd = exp(load(loudness_.data(), i, size) / 2), z = load(w_.data(), i, size) / sqrt(1 + sd * sd);
      store(z_.data(), i, size, z), store(effects_.data(), i, size, sd * z);
    }
    bool accept =
        regression.judge(size, columns_.data(), effects_.data(), z_.data(), random.log_uniform()[0]);
    if (accept) family.keep();
    return accept;
  }

 private:
  void resize(int members, int size) {
    ends_.resize(members), columns_.resize(size);
    for (auto* each : {&quieter_, &share_, &w_, &loudness_, &z_, &effects_}) each->resize(size);
  }

  void find_loudness(const Family& family) {
    for (int member = 0, i = 0; member < family.size; ++member) {
      for (; i < ends_[member]; ++i) loudness_[i] = family.loudness(member) + quieter_[i];
    }
  }

  void hold(const Family& family, const Regression& regression) {
    find_loudness(family);
    const int size = int(columns_.size());
    for (int i = 0; i < size; i += kLanes) {
      Lanes z = gather(i, size, [&](int k) { return regression.z[columns_[k]]; });
      store(w_.data(), i, size, z * sqrt(1 + exp(load(loudness_.data(), i, size))));
      store(share_.data(), i, size, exp(load(quieter_.data(), i, size)));
    }
  }

  std::vector<int> ends_;  // where each member's columns end
  std::vector<int> columns_;
  std::vector<double> quieter_, share_;  // a column's loudness less its member's, and the exponential of that
  std::vector<double> w_, loudness_, z_, effects_;
};

}  // namespace grasp
