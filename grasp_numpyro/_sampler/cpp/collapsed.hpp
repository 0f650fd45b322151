// The exact likelihood of a small family's scales, with its coefficients integrated out.
#pragma once

#include "centred.hpp"
#include "columns.hpp"
#include "elimination.hpp"

namespace grasp {

class Collapsed {
 public:
  // `table` has the family's columns, and `held` the effect of each too loud to integrate, or else NaN.
  void read(const Table& table, const double* held) {
    table_ = &table, held_ = held;
    if (table.size <= capacity_) return;
    capacity_ = table.size;
    room_ = scratch<Lanes>(size_t(capacity_ + 1) * (capacity_ + 4) / 2);
    active_ = scratch<int>(capacity_ + 1);
  }

  GRASP_INLINE Lanes operator()(const Lanes* loudness) {
    Lanes *variances = room_.get(), *work = variances + table_->size + 1, total{};
    Mask valid = ~Mask{};
    int count = 0;
    active_[0] = 0;
    for (int i = 0; i < table_->size; ++i) {
      Mask integrated = loudness[i] < double(kLoudestIntegrated);
      if (std::isnan(held_[i])) {
        valid &= integrated;
        variances[count + 1] = exp_in_range(max(loudness[i], -100));
        active_[count + 1] = i + 1;
        count += any(variances[count + 1] > kNegligible);
      } else {
        valid &= ~integrated & (loudness[i] < double(kCeiling));
        total -= loudness[i] + held_[i] * held_[i] * exp(-loudness[i]);
      }
    }

    // The elimination of `Table` on a packed triangle of lanes, two columns at a time.
    auto row = [&](int i) { return work + i * (i + 1) / 2; };
    for (int i = 1; i <= count; ++i) {
      const double* from = table_->row(active_[i]);
      Lanes* to = row(i);
      for (int c = 0; c <= i; ++c) to[c] = all(from[active_[c]]);
    }
    LogProduct<kLoudestIntegrated> widths;
    auto pivot = [&](int k) {
      Lanes excess = variances[k] * row(k)[k], weight = variances[k] / (1 + excess);
      widths.add(excess);
      total += weight * row(k)[0] * row(k)[0];
      return weight;
    };
    int k = count;
    for (; k > 1; k -= 2) {
      Lanes *first = row(k), *second = row(k - 1), first_weight = pivot(k),
            factor = first_weight * first[k - 1];
      for (int c = 0; c < k; ++c) second[c] -= factor * first[c];
      Lanes second_weight = pivot(k - 1);
      for (int i = k - 2; i > 0; --i) {
        Lanes *own = row(i), of_first = first_weight * first[i], of_second = second_weight * second[i];
        for (int c = 0; c <= i; ++c) own[c] = own[c] - of_first * first[c] - of_second * second[c];
      }
    }
    if (k) pivot(1);
    return valid ? 0.5 * (total - widths.total()) : all(kNaN);
  }

 private:
  const Table* table_;
  const double* held_;
  int capacity_ = 0;
  std::unique_ptr<Lanes[]> room_;
  std::unique_ptr<int[]> active_;
};

}  // namespace grasp
